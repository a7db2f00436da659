import type { Database } from '@keyturn/service/database/open';
import { conflict, notFound } from '@keyturn/service/problem';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { type Page, type PageRequest, pageOf } from '../storage/paging.js';
import { containing, insertRows } from '../storage/sql.js';

/** An authority that has been granted at some time, with what it is for. */
export interface Role {
  id: number;
  name: string;
  description: string;
}

export async function ensureRoles({ db }: Change, names: Iterable<string>): Promise<void> {
  const wanted = new Set(names);
  if (wanted.size === 0) return;
  for (const name of await db('roles')
    .whereIn('name', [...wanted])
    .pluck('name'))
    wanted.delete(name);
  const last: number = (await db('roles').max({ id: 'id' }).first())?.id ?? 0;
  await insertRows(
    db,
    'roles',
    [...wanted].map((name, index) => ({ id: last + index + 1, name, description: '' })),
  );
}

export async function listRoles(
  db: Database,
  { after, limit, search }: PageRequest & { search?: string | undefined },
): Promise<Page<Role>> {
  const query = db<Role>('roles')
    .orderBy('name')
    .limit(limit + 1);
  if (after) query.where('name', '>', after);
  if (search) query.whereRaw("lower(name) like lower(?) escape '!'", [containing(search)]);
  return pageOf(
    await query,
    limit,
    (role) => role.name,
    (role) => role,
  );
}

export function describeRole(audited: AuditedStore, name: string, description: string): Promise<Role> {
  return change(audited, async (work) => {
    await ensureRoles(work, [name]);
    const [role] = await work.db<Role>('roles').where({ name }).update({ description }).returning('*');
    await work.audit('role.described', name);
    return role as Role;
  });
}

export function removeRole(audited: AuditedStore, name: string): Promise<void> {
  return change(audited, async ({ db, audit }) => {
    const candidates = await db('users')
      .whereRaw("authorities like ? escape '!'", [containing(JSON.stringify(name))])
      .distinct('authorities');
    if (candidates.some(({ authorities }) => JSON.parse(authorities).includes(name)))
      throw conflict(`Users still have ${name}; take it from them first`);
    if ((await db('roles').where({ name }).delete()) === 0) throw notFound(`No role is named ${name}`);
    await audit('role.removed', name);
  });
}
