import { readAside } from '@keyturn/service/database/aside';
import type { Database } from '@keyturn/service/database/open';
import { conflict, notFound } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { newId } from '../storage/ids.js';
import { type Page, type PageRequest, pageOf } from '../storage/paging.js';
import { containing, insertRows } from '../storage/sql.js';

/** An authority that has been granted at some time, with what it is for. */
export interface Role {
  id: number;
  name: string;
  description: string;
}

const COLUMNS = ['id', 'name', 'description'] as const;
const NAMES_PER_QUERY = 500;

/** Call it whenever authorities are granted. It also stops a removal of these roles that is under way. */
export async function ensureRoles({ db }: Change, names: Iterable<string>): Promise<void> {
  const wanted = new Set(names);
  for (const unread = [...wanted]; unread.length > 0; ) {
    for (const { name, removalId } of await db('roles').whereIn('name', unread.splice(0, NAMES_PER_QUERY))) {
      wanted.delete(name);
      if (removalId !== null) await db('roles').where({ name }).update({ removalId: null });
    }
  }
  if (wanted.size === 0) return;
  const last: number = (await db('roles').max({ id: 'id' }).first())?.id ?? 0;
  await insertRows(
    db,
    'roles',
    [...wanted].map((name, index) => ({ id: last + index + 1, name, description: '' })),
  );
}

export function findRoles(db: Database, names: readonly string[]): Promise<Role[]> {
  return db<Role>('roles').whereIn('name', names).orderBy('id').select(COLUMNS);
}

export async function listRoles(
  db: Database,
  { after, limit, search }: PageRequest & { search?: string | undefined },
): Promise<Page<Role>> {
  const query = db<Role>('roles')
    .select(COLUMNS)
    .orderBy('name')
    .limit(limit + 1);
  if (after) query.where('name', '>', after);
  if (search) query.whereRaw("lower(name) like lower(?) escape '!'", [containing(search)]);
  return pageOf(
    await readAside<Role>(db, query),
    limit,
    (role) => role.name,
    (role) => role,
  );
}

export function describeRole(audited: AuditedStore, name: string, description: string): Promise<Role> {
  return change(audited, async (work) => {
    await ensureRoles(work, [name]);
    const [role] = await work.db<Role>('roles').where({ name }).update({ description }).returning(COLUMNS);
    await work.audit('role.described', name);
    return role as Role;
  });
}

async function isGranted(db: Database, name: string): Promise<boolean> {
  const candidates = db('users')
    .whereRaw("authorities like ? escape '!'", [containing(JSON.stringify(name))])
    .distinct('authorities');
  const rows = await readAside<{ authorities: string }>(db, candidates);
  return rows.some(({ authorities }) => JSON.parse(authorities).includes(name));
}

/** The users are searched with no lock held. The role is marked before that, and a grant meanwhile clears the mark. */
export async function removeRole(audited: AuditedStore, name: string): Promise<void> {
  const removalId = await change(audited, async ({ db }) => {
    const role = await db('roles').where({ name }).first();
    if (!role) throw notFound(`No role is named ${name}`);
    const mark: string = role.removalId ?? newId();
    await db('roles').where({ name }).update({ removalId: mark });
    return mark;
  });
  const stillGranted = conflict(`Users still have ${name}; take it from them first`);
  if (await isGranted(audited.db, name)) throw stillGranted;
  await change(audited, async ({ db, audit }) => {
    if ((await db('roles').where({ name, removalId }).delete()) === 0)
      throw (await db('roles').where({ name }).first()) ? stillGranted : notFound(`No role is named ${name}`);
    await audit('role.removed', name);
  });
}
