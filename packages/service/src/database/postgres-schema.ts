import { codeOf, invalid } from '../problem.js';
import type { Database } from './open.js';
import { rawRows } from './statements.js';

const NOT_PERMITTED = '42501';

interface Standing {
  role: string;
  /** Both are null if there is no such schema. */
  mayUse: boolean | null;
  mayCreate: boolean | null;
}

async function standingIn(db: Database, name: string): Promise<Standing> {
  const sql = `select current_user as role, has_schema_privilege(oid, 'usage') as "mayUse",
    has_schema_privilege(oid, 'create') as "mayCreate" from to_regnamespace(quote_ident(?)) as oid`;
  return (await rawRows<Standing>(db, sql, [name]))[0] as Standing;
}

const needsGrant = (setting: string, name: string, role: string): Error =>
  invalid(
    `${setting}: the role ${role} may not use the schema ${name}, or make tables in it. Have its owner run: GRANT USAGE, CREATE ON SCHEMA "${name}" TO "${role}"`,
  );

/** PostgreSQL passes over a schema that the role may not use, which would make an installation look empty. */
export async function requireUsableSchema(db: Database, name: string, setting: string): Promise<void> {
  const { role, mayUse } = await standingIn(db, name);
  if (mayUse === false) throw needsGrant(setting, name, role);
}

export async function createSchemaIfMissing(db: Database, name: string, setting: string): Promise<void> {
  const { role, mayCreate } = await standingIn(db, name);
  if (mayCreate) return;
  if (mayCreate === false) throw needsGrant(setting, name, role);
  // The default search path is "$user", public.
  const inPublic = "select 1 from pg_tables where schemaname = 'public' and tableowner = current_user";
  if (name === role && (await rawRows(db, inPublic)).length > 0)
    throw invalid(
      `${setting}: a schema named like the role ${role} would hide the tables that this role has in public, from the programs that use them. Choose another name`,
    );
  await db.raw('create schema ??', [name]).catch((error: unknown) => {
    if (codeOf(error) !== NOT_PERMITTED) throw error;
    throw invalid(
      `${setting}: there is no schema ${name}, and the role ${role} may not create one. Have the database's owner run: CREATE SCHEMA "${name}" AUTHORIZATION "${role}"`,
    );
  });
}
