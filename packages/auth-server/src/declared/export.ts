import type { Database } from '@keyturn/service/database/open';
import type { z } from 'zod';
import { adminClients } from '../clients/built-in.js';
import { type Client, DEFAULT_CONFIG, defaultPkce, hasKeys } from '../clients/client.js';
import { clientDifferences, readClients } from '../clients/clients.js';
import { clientView, configView } from '../clients/view.js';
import type { Vault } from '../keys/vault.js';
import { isSameValue } from '../storage/differences.js';
import { isoTime } from '../storage/time.js';
import { allUsers } from '../users/queries.js';
import { readRoleFields } from '../users/roles.js';
import { DATABASE_SOURCE, newUser, type User } from '../users/user.js';
import type { roleEntry } from './schema.js';

/** The members of `fields` that are not as in `defaults`. */
function beyond(defaults: object, fields: object): object {
  const usual = new Map(Object.entries(defaults));
  return Object.fromEntries(Object.entries(fields).filter(([name, value]) => !isSameValue(value, usual.get(name))));
}

function clientEntryOf(client: Client, withHashes: boolean): object {
  const { id, owner, oldSecrets, pinned, ...view } = clientView(client);
  const { secretHash, grants, audiences, demo } = client;
  const defaults = { public: false, ...configView({ ...DEFAULT_CONFIG, pkce: defaultPkce(view.public) }) };
  const hasSecret = secretHash !== null && !hasKeys(client);
  return {
    id,
    ...(hasSecret && (withHashes ? { secretHash, ...(demo && { demo: true }) } : { secretByHand: true })),
    ...beyond(defaults, view),
    ...(grants.length > 0 && { audiences }),
  };
}

async function userEntryOf(db: Database, vault: Vault, user: User): Promise<object> {
  const {
    username,
    id,
    source,
    stableId,
    email,
    emailVerified,
    firstName,
    lastName,
    attributes,
    authorities,
    enabled,
    admin,
    demo,
  } = user;
  const fields = {
    source,
    stableId,
    email,
    emailVerified,
    firstName,
    lastName,
    attributes,
    authorities,
    enabled,
    admin,
    demo,
  };
  const secondFactor = user.totpSecret && {
    secret: (await vault.unsealSecondFactor(db, user.totpSecret))?.toString() ?? null,
    recoveryCodes: user.recoveryCodes ?? [],
  };
  return {
    ...{ username, id, createdAt: isoTime(user.createdAtMs) },
    ...beyond(newUser({ id, username, createdAtMs: 0 }), fields),
    ...(source === DATABASE_SOURCE && { passwordHash: user.passwordHash }),
    ...(user.passwordIsTemporary && { temporary: true }),
    ...(secondFactor && { secondFactor }),
  };
}

export type Section = [name: 'clients' | 'roles' | 'users', entries: Iterable<object> | AsyncIterable<object>];

/** The sections of a file for `apply`. With users come every hash and second factor. `db` should be one snapshot. */
export async function exportedSections(
  db: Database,
  { vault, issuer }: { vault: Vault; issuer: string },
  withUsers: boolean,
): Promise<Section[]> {
  // As they were made, these come with the first administrator, and the console's address follows the issuer.
  const isAsMade = (client: Client): boolean =>
    adminClients(issuer).some(
      (own) =>
        own.id === client.id && clientDifferences(own, { ...client, redirectUris: own.redirectUris }).length === 0,
    );
  const clients = (await readClients(db)).filter((client) => !isAsMade(client));
  const roles = [...(await readRoleFields(db))].map(
    ([name, { description }]): z.input<typeof roleEntry> => ({ name, ...(description && { description }) }),
  );
  async function* users(): AsyncGenerator<object> {
    for await (const user of allUsers(db)) yield await userEntryOf(db, vault, user);
  }
  const sections: Section[] = [
    ['clients', clients.map((client) => clientEntryOf(client, withUsers))],
    ['roles', roles],
  ];
  return withUsers ? [...sections, ['users', users()]] : sections;
}
