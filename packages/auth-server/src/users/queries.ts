import type { Database } from '@keyturn/service/database/open';
import { rawRows } from '@keyturn/service/database/statements';
import { notFound } from '@keyturn/service/problem';
import { type Page, type PageRequest, pageOf } from '../storage/paging.js';
import { containing } from '../storage/sql.js';
import { nameKey } from './fields.js';
import { type User, type UserView, userView } from './user.js';

/** An import writes its users in small batches and then shows them all at once. */
export const VISIBLE = `"importId" <= (select value from counters where name = 'imports')`;

export async function findUser(db: Database, name: string): Promise<User | undefined> {
  return (await rawRows<User>(db, `select * from users where "nameKey" = ? and ${VISIBLE}`, [nameKey(name)]))[0];
}

export function findUserById(db: Database, id: string): Promise<User | undefined> {
  return db<User>('users').where({ id }).first();
}

export async function requireUser(db: Database, name: string): Promise<User> {
  const user = await findUser(db, name);
  if (!user) throw notFound(`No user is named ${name}`);
  return user;
}

/** Names a user until their sessions are ended: by a new password, by disabling, or by an operator. */
export function signInIdOf(user: User): string {
  return `${user.id}.${user.sessionStamp}`;
}

export async function findSignedIn(db: Database, signInId: string): Promise<User | undefined> {
  const user = await findUserById(db, signInId.split('.')[0] ?? '');
  return user?.enabled && signInIdOf(user) === signInId ? user : undefined;
}

export async function listUsers(
  db: Database,
  { after, limit, search }: PageRequest & { search?: string | undefined },
): Promise<Page<UserView>> {
  const query = db<User>('users')
    .whereRaw(VISIBLE)
    .orderBy('nameKey')
    .limit(limit + 1);
  if (after) query.where('nameKey', '>', after);
  if (search) {
    query.whereRaw(`("nameKey" like ? escape '!' or lower(email) like lower(?) escape '!')`, [
      containing(nameKey(search)),
      containing(search),
    ]);
  }
  return pageOf(await query, limit, (user) => user.nameKey, userView);
}

/** How many users were imported, and how many of them still have the hash they came with. */
export async function countImportedHashes(db: Database): Promise<{ users: number; left: number }> {
  const [row] = await rawRows<{ users: number; remaining: number }>(
    db,
    `select count(*) as users, count(case when "passwordHash" like '{%' then 1 end) as remaining
     from users where "importId" > 0 and ${VISIBLE}`,
  );
  return { users: row?.users ?? 0, left: row?.remaining ?? 0 };
}
