import { readAside } from '@keyturn/service/database/aside';
import type { Database } from '@keyturn/service/database/open';
import { conflict, notFound } from '@keyturn/service/problem';
import type { Knex } from 'knex';
import { z } from 'zod';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { differences, recordOf } from '../storage/differences.js';
import { newId } from '../storage/ids.js';
import { type Page, type PageRequest, pageOf } from '../storage/paging.js';
import { containing, hasText, insertRows } from '../storage/sql.js';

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
  if (search) query.where(hasText(db, 'name', search));
  return pageOf(
    await readAside<Role>(db, query),
    limit,
    (role) => role.name,
    (role) => role,
  );
}

export async function requireRole(db: Database, name: string): Promise<Role> {
  const [role] = await findRoles(db, [name]);
  if (!role) throw notFound(`No role is named ${name}`);
  return role;
}

export const roleDescription = z.string().max(1000);

export interface RoleFields {
  description: string;
  /** The `owner` of the file from which `apply` made it. */
  owner: string | null;
}

export const BLANK_ROLE: RoleFields = { description: '', owner: null };

export async function readRoleFields(db: Database): Promise<Map<string, RoleFields>> {
  const rows: (RoleFields & { name: string })[] = await db('roles')
    .orderBy('id')
    .select('name', 'description', 'owner');
  return new Map(rows.map(({ name, ...fields }) => [name, fields]));
}

/** Adds the role if there is none. What `fields` lacks stays as it is. */
export async function putRole(work: Change, name: string, fields: Partial<RoleFields>): Promise<Role> {
  const before: RoleFields | undefined = await work.db('roles').where({ name }).first('description', 'owner');
  await ensureRoles(work, [name]);
  const after = { ...BLANK_ROLE, ...before, ...fields };
  const changes = recordOf(differences(before, after, BLANK_ROLE));
  if (changes) await work.db('roles').where({ name }).update(after);
  if (changes || !before) await work.audit('role.described', name, changes && { changes });
  return requireRole(work.db, name);
}

export async function deleteRole({ db, audit }: Change, name: string): Promise<void> {
  const role = await db('roles').where({ name }).first('description', 'owner');
  await db('roles').where({ name }).delete();
  const changes = recordOf(differences(role, undefined, BLANK_ROLE));
  await audit('role.removed', name, changes && { changes });
}

/** The users who may have been granted it. Their `authorities` tell. */
const holdersOf = (db: Database, name: string): Knex.QueryBuilder =>
  db('users').whereRaw("authorities like ? escape '!'", [containing(JSON.stringify(name))]);

export async function idsOfHolders(db: Database, name: string): Promise<string[]> {
  const rows: { id: string; authorities: string }[] = await holdersOf(db, name).select('id', 'authorities');
  return rows.filter(({ authorities }) => JSON.parse(authorities).includes(name)).map(({ id }) => id);
}

async function isGranted(db: Database, name: string): Promise<boolean> {
  const rows = await readAside<{ authorities: string }>(db, holdersOf(db, name).distinct('authorities'));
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
  await change(audited, async (work) => {
    await requireRole(work.db, name);
    if (!(await work.db('roles').where({ name, removalId }).first())) throw stillGranted;
    await deleteRole(work, name);
  });
}
