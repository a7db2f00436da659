import type { Services } from '../http/services.js';
import { jwksReadiness } from '../spring/jwks-readiness.js';
import { migrationProgress } from '../spring/progress.js';
import { nameKey } from '../storage/name-key.js';
import { isoTime } from '../storage/time.js';
import { findUsers } from '../users/queries.js';
import { type Finding, finding } from './finding.js';
import { keyCallersFinding } from './key-callers.js';

const NAMES_PER_QUERY = 500;

async function jwksFinding(services: Services, switchedAtMs: number | undefined): Promise<Finding> {
  const check = 'jwks for APIs';
  const readiness = await jwksReadiness(services, switchedAtMs);
  if (!readiness) return { ...finding(check, 'Nothing of an old server is imported'), safeFrom: null };
  const { detail, fix, safeFromMs } = readiness;
  return { ...finding(check, detail, fix !== undefined && ['warn', detail, fix]), safeFrom: isoTime(safeFromMs) };
}

/** Spring calls a client's own token by the client's id, where a user's has the user's name. */
async function* sharedNameFindings({ store, clients }: Services): AsyncGenerator<Finding> {
  const ids = clients.all.filter(({ grants }) => grants.includes('client_credentials')).map(({ id }) => nameKey(id));
  const shared: string[] = [];
  for (let at = 0; at < ids.length; at += NAMES_PER_QUERY)
    for (const { username } of await findUsers(store.db, ids.slice(at, at + NAMES_PER_QUERY))) shared.push(username);
  if (shared.length > 0)
    yield finding('shared names', '', [
      'warn',
      `Both a user and a client: ${shared.join(', ')}. A Spring API that goes by the name takes one for the other`,
      'Give one of them another name, or have the API read clientOnly from /user',
    ]);
}

/** How far the move from Spring has come. */
export async function* springFindings(services: Services, switchedAtMs?: number): AsyncGenerator<Finding> {
  const { store } = services;
  const {
    oldUserHashes,
    oldClientHashes,
    importedUsers,
    legacyKey,
    storedTokens,
    pinnedClients,
    keepingClients,
    legacyTokens,
    queryStrings,
    passwordGrants,
  } = await migrationProgress(store);
  const usage = (check: string, uses: typeof legacyTokens, fix: string): Finding =>
    finding(
      check,
      'None in the last 7 days',
      uses.length > 0 && [
        'warn',
        `In the last 7 days: ${uses.map(({ clientId, count }) => `${clientId} (${count})`).join(', ')}`,
        fix,
      ],
    );
  const left = `${oldUserHashes} of ${importedUsers} imported users, and ${oldClientHashes.length} clients`;
  yield finding(
    'old hashes',
    'None left',
    oldUserHashes + oldClientHashes.length > 0 && ['warn', left, 'Each becomes argon2id at its first sign-in'],
  );
  yield await jwksFinding(services, switchedAtMs);
  yield await keyCallersFinding(store);
  yield finding(
    'pinned clients',
    'None',
    pinnedClients.length > 0 && [
      'warn',
      pinnedClients.join(', '),
      `When its APIs ${legacyKey?.alg === 'HS256' ? 'use /oauth/check_token' : 'read the JWKS'}, run: keyturn keys unpin CLIENT`,
    ],
  );
  yield finding(
    'legacy key',
    'None',
    legacyKey !== null && [
      'warn',
      `${legacyKey.alg}; its refresh tokens are exchanged until ${legacyKey.acceptUntil}`,
      'When no legacy token arrives and no client is pinned, run: keyturn keys remove-legacy',
    ],
  );
  if (storedTokens)
    yield finding('stored tokens', '', [
      'warn',
      `The old store’s refresh tokens are exchanged until ${storedTokens.acceptUntil}`,
      'When no legacy token arrives, run: keyturn keys remove-legacy',
    ]);
  if (keepingClients.length > 0)
    yield finding('way back', '', [
      'warn',
      `The apps of ${keepingClients.join(', ')} keep their old refresh tokens, and are logged out when those are no longer exchanged`,
      'Well before that, run: keyturn clients update CLIENT --no-keep-legacy-refresh',
    ]);
  yield usage(
    'legacy tokens',
    legacyTokens,
    'They stop as apps store new refresh tokens, or their users sign in again',
  );
  yield usage(
    'query strings',
    queryStrings,
    'Have the app send a form, then run: keyturn clients update CLIENT --no-allow-query',
  );
  yield usage('password grant', passwordGrants, 'Move these clients to the authorization code grant, one at a time');
  yield* sharedNameFindings(services);
}
