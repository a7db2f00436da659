import { invalid, unavailable } from '@keyturn/service/problem';
import type { Adapter, AdapterPayload } from 'oidc-provider';
import type { Vault } from '../../keys/vault.js';
import type { Store } from '../../storage/store.js';
import { findRecord, insertCallersRecord, keyOf, type RecordRow, type RowServices } from './record-rows.js';
import { currentRoute } from './state.js';
import { userCodeDigest } from './user-codes.js';

const MODEL = 'DeviceCode';

export const DEVICE_CODE_SECONDS = 600;
export const POLL_INTERVAL_SECONDS = 5;
export const MAY_BE_APPROVED = 'If you have already pressed Allow, your device may be signed in: look there first.';
export const CODE_IS_OVER = `The code has expired, or has already been used. ${MAY_BE_APPROVED}`;

/** So that a device which has slept is told that its code has expired. */
const KEPT_MS = 3_600_000;

/** A second less than the interval, since the network may delay one poll and not the next. */
const MIN_POLL_GAP_MS = (POLL_INTERVAL_SECONDS - 1) * 1000;

/** Notes a poll. False if it comes too soon after the last one that was noted, on any server. */
export async function notePoll({ db, now }: Store, deviceCode: string): Promise<boolean> {
  const nowMs = now();
  const noted = await db('browserRecords')
    .where({ id: keyOf(MODEL, deviceCode) })
    .where((poll) =>
      poll.whereNull('polledAtMs').orWhereNotBetween('polledAtMs', [nowMs - MIN_POLL_GAP_MS, nowMs + MIN_POLL_GAP_MS]),
    )
    .update({ polledAtMs: nowMs });
  return noted === 1;
}

/**
 * Neither code is stored. A row's id is the device code's digest, and its `uid` the user code's until a user has
 * decided. The pages never learn the device code: for them, the record's id is that of its row.
 */
export function deviceRecords(
  services: RowServices & { vault: Vault },
): Pick<Adapter, 'find' | 'findByUserCode' | 'upsert'> {
  const { store, vault } = services;

  async function read(where: Partial<RecordRow>): Promise<AdapterPayload | undefined> {
    const found = await findRecord(services, where, KEPT_MS);
    return found && { ...found.payload, jti: found.row.id, consumed: found.row.consumedAtMs !== null };
  }

  async function insert(deviceCode: string, { userCode = '', ...payload }: AdapterPayload): Promise<void> {
    const uid = userCodeDigest(vault, userCode);
    // One device must not get the approval that was meant for another.
    if (await read({ uid })) throw unavailable('The user code that was drawn is in use');
    const record = { id: keyOf(MODEL, deviceCode), uid, payload };
    await insertCallersRecord(store, record, DEVICE_CODE_SECONDS * 1000 + KEPT_MS);
  }

  /** The first decision stands, of any number at once. */
  async function decide(id: string, { jti, userCode, ...payload }: AdapterPayload): Promise<void> {
    const undecided = store.db('browserRecords').where({ id }).whereNotNull('uid');
    if ((await undecided.update({ payload: JSON.stringify(payload), uid: null })) !== 1) throw invalid(CODE_IS_OVER);
  }

  return {
    find: (id) => read({ id: currentRoute() === 'device_resume' ? id : keyOf(MODEL, id) }),
    async findByUserCode(userCode) {
      const payload = await read({ uid: userCodeDigest(vault, userCode) });
      return payload && { ...payload, userCode };
    },
    async upsert(id, payload) {
      if (currentRoute() === 'device_authorization') return insert(id, payload);
      // The provider also marks a code once it has been typed, and after any failure, an outage included. Neither is
      // kept, so a user who is interrupted can type the code again.
      const isDecided = payload.error ? payload.error === 'access_denied' : payload.accountId !== undefined;
      if (isDecided) await decide(id, payload);
    },
  };
}
