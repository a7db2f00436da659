import type { Database } from '@keyturn/service/database/open';
import type { UserRow } from '../../users/rows.js';
import type { SourceUsers } from './source-users.js';

const BATCH = 2000;

export type MissingUser = Pick<UserRow, 'id' | 'username'> & { imported: string };

/** The enabled users of imports up to `lastImportId` whom the source no longer has: deleted, renamed or filtered out. */
export async function* missingUsers(
  db: Database,
  source: SourceUsers,
  lastImportId: number,
): AsyncGenerator<MissingUser[]> {
  for (let after: string | undefined = ''; after !== undefined; ) {
    const rows: UserRow[] = await db('users')
      .where('nameKey', '>', after)
      .orderBy('nameKey')
      .limit(BATCH)
      .select('id', 'username', 'nameKey', 'enabled', 'importId', 'imported', 'importedAs');
    yield rows.flatMap(({ id, username, nameKey, enabled, importId, imported, importedAs }) =>
      imported && enabled && importId <= lastImportId && !source.find('nameKey', importedAs ?? nameKey)
        ? { id, username, imported }
        : [],
    );
    after = rows.at(-1)?.nameKey;
  }
}
