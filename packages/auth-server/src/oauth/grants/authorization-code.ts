import { invalid, invalidGrant } from '@keyturn/service/problem';
import { forbidSession } from '../../sessions/ending.js';
import { auditedAsClient } from '../../storage/change.js';
import { digestOf } from '../../storage/ids.js';
import type { Grant } from './grant.js';
import { redeemCode } from './redeem-code.js';

/** Longer than a code lasts, so that the first use cannot store its session after the second has barred the id. */
const BAR_MS = 600_000;

/**
 * A replay finds its session by this id for as long as the session lives. The verifier is part of it, so that a stolen
 * code alone ends nothing.
 */
const sessionIdOf = (code: string, verifier = ''): string => digestOf(JSON.stringify([code, verifier])).slice(0, 32);

/** RFC 6749 §4.1.3 */
export const authorizationCodeGrant: Grant = {
  parameters: ['code', 'code_verifier', 'redirect_uri'],
  async authorize(services, request) {
    const { store, sessions } = services;
    const { client, parameters, address, checkCode } = request;
    if (!parameters.code) throw invalid('The parameter code is missing');
    const id = sessionIdOf(parameters.code, parameters.code_verifier);
    const refuseReplay = async (): Promise<never> => {
      const audited = auditedAsClient(store, client.id, address);
      await forbidSession(audited, id, client.id, store.now() + BAR_MS, 'session.code-replayed');
      throw invalidGrant('The code has already been used, so its session has been ended');
    };
    if ((await sessions.load(id))?.session.clientId === client.id) return refuseReplay();

    return redeemCode(services, request, await checkCode(), { id, refuseReplay });
  },
};
