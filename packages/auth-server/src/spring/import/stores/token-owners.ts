import type { Database } from '@keyturn/service/database/open';
import type { Client } from '../../../clients/client.js';
import { readClients } from '../../../clients/clients.js';
import { nameKey } from '../../../storage/name-key.js';
import type { UserRow } from '../../../users/rows.js';
import { DATABASE_SOURCE } from '../../../users/user.js';
import type { StoredToken } from '../../stored-tokens.js';
import { wasImportedEnabled } from '../imported-users.js';
import type { SourceClient } from '../read-clients.js';
import type { SourceUsers } from '../source-users.js';

const USER_COLUMNS = ['id', 'username', 'nameKey', 'source', 'enabled', 'imported', 'sessionsEndedAtMs'] as const;

type OwningClient = Pick<Client, 'enabled' | 'grants' | 'sessionsEndedAtMs'>;
type OwningUser = Pick<UserRow, (typeof USER_COLUMNS)[number]>;

/** The clients and users as they will be after this import, which decide whose stored tokens go on. */
export class TokenOwners {
  readonly #clients = new Map<string, OwningClient>();
  #users = new Map<string, OwningUser>();

  constructor(
    private readonly db: Database,
    private readonly sourceUsers: SourceUsers,
    /** A user who is not here may be in a directory, which is asked when the token is used. */
    private readonly hasDirectory: boolean,
  ) {}

  async loadClients(fresh: readonly SourceClient[]): Promise<void> {
    for (const { id, config } of fresh) this.#clients.set(id, { ...config, sessionsEndedAtMs: null });
    for (const client of await readClients(this.db)) this.#clients.set(client.id, client);
  }

  /** For the next tokens. Users whom this import has staged are found too. */
  async loadUsers(tokens: readonly StoredToken[], importId: number): Promise<void> {
    const keys = new Set(tokens.flatMap(({ username }) => (username === undefined ? [] : nameKey(username))));
    const rows = await this.db<UserRow>('users')
      .whereIn('nameKey', [...keys])
      .where('importId', '<=', importId)
      .select(...USER_COLUMNS);
    this.#users = new Map(rows.map((row) => [row.nameKey, row]));
  }

  userIdOf({ username }: StoredToken): string | undefined {
    return username === undefined ? undefined : this.#users.get(nameKey(username))?.id;
  }

  isKnown({ username }: StoredToken): boolean {
    if (username === undefined) return true;
    return this.#users.has(nameKey(username)) || this.sourceUsers.find('nameKey', nameKey(username)) !== undefined;
  }

  /** `earlierUserId` is whom the import before tied this token to. */
  whyLost({ kind, clientId, username }: StoredToken, earlierUserId: string | undefined): string | undefined {
    const client = this.#clients.get(clientId);
    if (!client) return 'its client is not among the clients';
    if (!client.enabled) return 'its client is disabled';
    if (client.sessionsEndedAtMs !== null) return 'its client’s sessions were revoked in Keyturn';
    if (kind === 'refresh' && !client.grants.includes('refresh_token'))
      return 'its client lacks the refresh_token grant';
    if (username === undefined) return undefined;
    const known = this.#users.get(nameKey(username));
    const source = this.sourceUsers.find('nameKey', nameKey(username));
    if (!known && !source) return this.hasDirectory ? undefined : 'its user is not among the users';
    if (earlierUserId !== undefined && earlierUserId !== known?.id) return 'its user was removed in Keyturn';
    if (!source && known?.imported && this.sourceUsers.userCount > 0) return 'its user is not among the users';
    // The name alone ties the token to a user, so it must be the old server's user of exactly that name.
    if (!known || known.source === DATABASE_SOURCE) {
      if (known && !known.imported) return 'its user’s name is that of someone who was added in Keyturn';
      if ((known ?? source)?.username !== username) return 'its user’s name is spelled otherwise among the users';
    }
    const isEnabledAgain = source?.enabled && known?.imported && !wasImportedEnabled(known.imported);
    if (source?.enabled === 0 || (known?.enabled === 0 && !isEnabledAgain)) return 'its user is disabled';
    return known?.sessionsEndedAtMs ? 'its user’s sessions were revoked in Keyturn' : undefined;
  }
}
