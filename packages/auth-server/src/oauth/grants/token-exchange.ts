import { invalid } from '@keyturn/service/problem';
import { type Client, isAdminScope } from '../../clients/client.js';
import type { Actor } from '../../tokens/authorization.js';
import { type TokenClaims, USERINFO_AUDIENCE } from '../../tokens/claims.js';
import { ACCESS_TOKEN_TYPE } from '../../tokens/issuer.js';
import type { TokenReader, VerifiedToken } from '../../tokens/reader.js';
import { grantedScopes, invalidScope, isAllowedScope, splitScopes } from '../../tokens/scopes.js';
import { findUserById } from '../../users/queries.js';
import { authoritiesOf } from '../../users/user.js';
import { required } from '../request.js';
import type { Grant } from './grant.js';

/** Spring calls an access token that is a JWT by the second. */
const SUBJECT_TYPES = [ACCESS_TOKEN_TYPE, 'urn:ietf:params:oauth:token-type:jwt'];
/** Each exchange makes the token longer. */
const MAX_ACTORS = 5;

const countActors = (actor: Actor | undefined): number => (actor ? 1 + countActors(actor.act) : 0);

const listIn = (claim: unknown): readonly string[] =>
  typeof claim === 'string' ? splitScopes(claim) : ((claim ?? []) as string[]);

/** §2.2.2 gives `invalid_request` for a subject token that is refused, whatever the cause. */
async function subjectTokenOf(reader: TokenReader, token: string, client: Client): Promise<VerifiedToken> {
  const checked = await reader.active(token);
  if (!checked.valid) throw invalid(`The subject_token is refused. ${checked.reason}`);
  const { kind, byLegacyKey, claims } = checked;
  if (kind !== 'access') throw invalid('The subject_token is not an access token');
  // Every old resource server may hold that key, and could have a token of its own making signed by Keyturn's.
  if (byLegacyKey) throw invalid("The subject_token is the old server's, or signed with its key");
  if (claims.sid === undefined) throw invalid("The subject_token is not a user's");
  if (!claims.aud?.some((audience) => audience !== USERINFO_AUDIENCE && client.exchangeFrom.includes(audience)))
    throw invalid('The subject_token has no audience whose tokens this client may exchange');
  if (countActors(claims.act) >= MAX_ACTORS)
    throw invalid(`A token can be exchanged ${MAX_ACTORS} times in a row at most`);
  return checked;
}

/** Those that both the subject token and the client have. With an admin scope, a service could give itself lasting access. */
function sharedScopes(parameter: string | undefined, { scope }: TokenClaims, client: Client): readonly string[] {
  const scopes = listIn(scope).filter((name) => isAllowedScope(client, name) && !isAdminScope(name));
  if (scopes.length === 0)
    throw invalidScope("The subject_token has none of this client's scopes that can be passed on");
  return grantedScopes(splitScopes(parameter), { scopes, anyScope: false });
}

/** RFC 8693 §2. The client gets a token with which it acts for the user who called it. */
export const tokenExchangeGrant: Grant = {
  parameters: [
    'subject_token',
    'subject_token_type',
    'requested_token_type',
    'actor_token',
    'actor_token_type',
    'scope',
  ],
  async authorize({ store, reader }, { client, parameters, audiences }) {
    if (!SUBJECT_TYPES.includes(required(parameters, 'subject_token_type')))
      throw invalid(`The subject_token_type must be ${ACCESS_TOKEN_TYPE}`);
    if ((parameters.requested_token_type || ACCESS_TOKEN_TYPE) !== ACCESS_TOKEN_TYPE)
      throw invalid(`The requested_token_type must be ${ACCESS_TOKEN_TYPE}`);
    if (parameters.actor_token || parameters.actor_token_type)
      throw invalid('Send no actor_token: the actor is the client that asks');
    const { claims, kid } = await subjectTokenOf(reader, required(parameters, 'subject_token'), client);
    const scopes = sharedScopes(parameters.scope, claims, client);
    const user = await findUserById(store.db, claims.sub ?? '');
    if (!user?.enabled) throw invalid("The subject_token's user has been disabled or removed");

    // The user is narrowed, and not the claim, so that a mapping or a hook gives no more either.
    const held = listIn(claims.authorities ?? claims.roles);
    const authorities = authoritiesOf(user).filter((authority) => held.includes(authority));
    const profile = user.profile && { ...user.profile, authorities: [], fallbackAuthorities: [] };
    const { sid = '', jti, stamps = [], exp, act } = claims;
    return {
      client,
      scopes,
      audiences,
      reach: 'apis',
      signIn: { user: { ...user, authorities, profile }, amr: listIn(claims.amr), atMs: store.now(), browserId: null },
      session: {
        kind: 'exchanged',
        id: sid,
        subjectToken: { exp, act, revocationIds: [jti, ...stamps, ...(kid === undefined ? [] : [kid])] },
      },
    };
  },
};
