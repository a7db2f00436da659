import { requireAccepted } from '../../sign-in/sign-in.js';
import { directAuthorization } from '../../tokens/authorization.js';
import { grantedUserScopes } from '../../tokens/scopes.js';
import { required } from '../request.js';
import type { Grant } from './grant.js';

/** RFC 6749 §4.3, with `otp` for a user who has a second factor, and `new_password` for a temporary password. */
export const passwordGrant: Grant = {
  parameters: ['username', 'password', 'otp', 'new_password', 'scope'],
  async authorize({ store, signIn }, { client, parameters, audiences, address }) {
    const scopes = grantedUserScopes(parameters.scope, client);
    const result = await signIn.begin(
      {
        username: required(parameters, 'username'),
        password: required(parameters, 'password'),
        otp: parameters.otp,
        newPassword: parameters.new_password,
      },
      { address, via: `client:${client.id}` },
    );
    const refreshable = client.grants.includes('refresh_token');
    return directAuthorization(client, requireAccepted(result), { scopes, audiences, refreshable, nowMs: store.now() });
  },
};
