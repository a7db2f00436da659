import { formatDuration } from '@keyturn/service/duration';
import type { Client } from '../clients/client.js';
import { readClients } from '../clients/clients.js';
import type { KeyCache } from '../keys/cache.js';
import { readCounters } from '../storage/counters.js';
import { type MoveMarks, readMoveMarks } from '../storage/move-marks.js';
import type { Store } from '../storage/store.js';
import { isoTime } from '../storage/time.js';
import { hasOldServer, longestTestMs, movedClients, oldLifetimeMs, sinceLastImport } from './traffic-switch.js';

const JWK_TOKEN_STORE_ALGORITHMS = ['RS256', 'ES256'];
const WAIT = 'Until then, leave each API on the old key or on /oauth/check_token';
const ASSUMPTIONS =
  'This assumes that the old server has issued nothing since, and that none of its clients had an access_token_validity of 0 or less, whose tokens never expire';
const TELL_THE_TIME = 'If you know when the old server issued its last token, run: keyturn doctor --switched-at TIME';

/** Whether an API that verifies by the JWKS alone would take every access token that apps now hold. */
export interface JwksReadiness {
  /** Null while no time can be given. */
  safeFromMs: number | null;
  /** The verdict, and what it rests on. */
  detail: string;
  /** Absent when it is safe. */
  fix?: string;
}

const notYet = (detail: string, fix: string): JwksReadiness => ({ safeFromMs: null, detail, fix });
const names = (clients: readonly Client[]): string => clients.map(({ id }) => id).join(', ');

/** Tokens that are still being issued, and that such an API cannot verify. Waiting does not help against those. */
function obstacle(clients: readonly Client[], { ring, published }: KeyCache): JwksReadiness | undefined {
  const pinned = clients.filter((client) => client.pinned);
  if (pinned.length > 0 && ring.legacy?.alg === 'HS256')
    return notYet(
      `Not safe: the tokens of ${names(pinned)} are signed with the old secret, which no JWKS can hold`,
      'Point their APIs at /oauth/check_token, which takes old and new tokens. Then run: keyturn keys unpin CLIENT',
    );
  const opaque = movedClients(clients).filter(({ tokenProfile }) => tokenProfile === 'opaque');
  if (opaque.length > 0)
    return notYet(
      `Not safe: the tokens of ${names(opaque)} are opaque, and no key verifies those`,
      'Leave their APIs on /oauth/check_token, or run: keyturn clients update CLIENT --token-profile spring',
    );
  const unread = published.signingAlgorithms.find((alg) => !JWK_TOKEN_STORE_ALGORITHMS.includes(alg));
  return unread
    ? notYet(`Not safe for Spring’s JwkTokenStore, which cannot read ${unread}`, 'Run: keyturn keys rotate --alg RS256')
    : undefined;
}

function unknownSwitch(marks: MoveMarks, lifetimeMs: number, knownUntilMs: number): JwksReadiness {
  const { trafficFromMs, trafficUntilMs } = marks;
  if (trafficFromMs === 0)
    return notYet(
      'Not safe: no imported client has had a token here since the last import, or since the old server was last seen issuing. Its access tokens have no kid, and an API on the JWKS refuses them',
      `Send the traffic to Keyturn, and ask again. ${TELL_THE_TIME}`,
    );
  const earliest = isoTime(Math.max(trafficFromMs + lifetimeMs, knownUntilMs));
  return notYet(
    `Not known yet, and not before ${earliest}: imported clients had tokens here from ${isoTime(trafficFromMs)} to ${isoTime(trafficUntilMs)}, which may have been a test`,
    `Ask again when they have gone on for ${formatDuration(longestTestMs(lifetimeMs))}. ${TELL_THE_TIME}`,
  );
}

/**
 * The old server's access tokens have no `kid`, and most go straight to APIs. So their end is derived: the switch plus
 * the longest lifetime, or any later expiry that is known. `switchedAtMs` is the operator's word for the switch.
 */
export async function jwksReadiness(
  { store: { db, now }, keys }: { store: Store; keys: KeyCache },
  switchedAtMs?: number,
): Promise<JwksReadiness | undefined> {
  const counters = await readCounters(db);
  const marks = sinceLastImport(await readMoveMarks(db), counters);
  const isAnyKnown = Math.max(marks.oldTokensUntilMs, marks.secretTokensUntilMs) > now();
  if (!isAnyKnown && !(await hasOldServer(db, counters))) return undefined;
  const clients = await readClients(db);
  const found = obstacle(clients, keys);
  if (found) return found;

  const lifetimeMs = oldLifetimeMs(marks, counters, clients, now());
  const stored = await db('storedTokens').where({ kind: 'access' }).max({ untilMs: 'expiresAtMs' }).first();
  const known = [
    { untilMs: Number(stored?.untilMs ?? 0), what: 'an access token from the old token store' },
    { untilMs: marks.oldTokensUntilMs, what: 'an old access token that Keyturn was shown' },
    { untilMs: marks.secretTokensUntilMs, what: 'the last token that Keyturn signed with the old secret' },
  ];
  const knownUntilMs = Math.max(...known.map(({ untilMs }) => untilMs));
  const switchMs = switchedAtMs ?? marks.switchedByMs;
  if (switchMs === 0) return unknownSwitch(marks, lifetimeMs, knownUntilMs);

  const derivedMs = switchMs + lifetimeMs;
  const safeFromMs = Math.max(derivedMs, knownUntilMs);
  const grounds = [
    switchedAtMs === undefined
      ? `going by grants to imported clients, the traffic was here by ${isoTime(switchMs)}`
      : `by your word, the traffic was switched at ${isoTime(switchMs)}`,
    `their access tokens last up to ${formatDuration(lifetimeMs)}`,
    ...known
      .filter(({ untilMs }) => untilMs > derivedMs)
      .map(({ untilMs, what }) => `${what} has the expiry ${isoTime(untilMs)}`),
  ];
  const basis = `${isoTime(safeFromMs)}: ${grounds.join('; ')}. ${ASSUMPTIONS}`;
  return safeFromMs <= now()
    ? { safeFromMs, detail: `Safe since ${basis}` }
    : { safeFromMs, detail: `Not safe until ${basis}`, fix: WAIT };
}
