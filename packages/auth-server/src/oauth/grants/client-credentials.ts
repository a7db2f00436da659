import { grantedScopes, splitScopes } from '../../tokens/scopes.js';
import type { Grant } from './grant.js';

/** RFC 6749 §4.4 */
export const clientCredentialsGrant: Grant = {
  parameters: ['scope'],
  async authorize(_services, { client, parameters, audiences }) {
    return { client, scopes: grantedScopes(splitScopes(parameters.scope), client), audiences, reach: 'apis' };
  },
};
