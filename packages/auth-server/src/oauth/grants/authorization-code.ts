import { invalid, invalidGrant } from '@keyturn/service/problem';
import { endBrowserSignIns, findBrowserSignIn } from '../../sessions/browser-sign-ins.js';
import { forbidSession } from '../../sessions/ending.js';
import { writeNewSessions } from '../../sessions/rows.js';
import type { Session } from '../../sessions/session.js';
import { auditedAsClient } from '../../storage/change.js';
import { digestOf } from '../../storage/ids.js';
import { narrowedAudiences } from '../../tokens/audiences.js';
import { reachOf } from '../../tokens/authorization.js';
import { mayHaveScope, scopesFor } from '../../tokens/scopes.js';
import type { Grant } from './grant.js';
import { noLongerAdmitted } from './grant.js';

const SIGNED_OUT = "The user's sign-in has ended";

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
  async authorize({ store, sessions, chain }, { client, parameters, audiences, address, checkCode }) {
    if (!parameters.code) throw invalid('The parameter code is missing');
    const id = sessionIdOf(parameters.code, parameters.code_verifier);
    const refuseReplay = async (): Promise<never> => {
      const audited = auditedAsClient(store, client.id, address);
      await forbidSession(audited, id, client.id, store.now() + BAR_MS, 'session.code-replayed');
      throw invalidGrant('The code has already been used, so its session has been ended');
    };
    if ((await sessions.load(id))?.session.clientId === client.id) return refuseReplay();

    const code = await checkCode();
    const browserSignIn = await findBrowserSignIn(store, code.browserSignInId);
    if (!browserSignIn) throw invalidGrant(SIGNED_OUT);
    const { browserId, userId } = browserSignIn;
    // A browser that is still signed in gets codes with no password, so this is where the source is asked again.
    const verdict = await chain.reload(browserSignIn.user);
    if (verdict.outcome === 'rejected') {
      await endBrowserSignIns(store, { browserId, userId });
      throw noLongerAdmitted(verdict.reason);
    }
    const { user } = verdict;
    const scopes = scopesFor(
      user,
      code.scopes.filter((scope) => mayHaveScope(client, scope)),
    );
    // The code is spent last, and in the session's own commit, so the app can try it again after any outage.
    const write = async (session: Session): Promise<void> => {
      const isFirst = await store.db.transaction(async (db) => {
        if (!(await code.spend({ ...store, db }))) return false;
        // Held until the commit, so a sign-out has either deleted it, or will find the session.
        const held = await db('browserSignIns').where({ id: browserSignIn.id }).forShare().first('id');
        if (!held) throw invalidGrant(SIGNED_OUT);
        await writeNewSessions(db, [session]);
        return true;
      });
      if (!isFirst) await refuseReplay();
    };
    return {
      client,
      scopes,
      audiences: narrowedAudiences(code.audiences, audiences, client),
      reach: reachOf(client, browserId, scopes),
      signIn: { user, amr: code.amr, atMs: code.signedInAtMs, browserId },
      session: {
        kind: 'new',
        id,
        refreshable: client.grants.includes('refresh_token'),
        audiences: code.audiences,
        write,
      },
      idToken: scopes.includes('openid') ? { nonce: code.nonce } : undefined,
    };
  },
};
