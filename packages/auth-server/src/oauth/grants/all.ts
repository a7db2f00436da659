import type { GrantType } from '../../clients/client.js';
import { authorizationCodeGrant } from './authorization-code.js';
import { clientCredentialsGrant } from './client-credentials.js';
import type { Grant } from './grant.js';
import { passwordGrant } from './password.js';
import { refreshTokenGrant } from './refresh-token.js';

export const GRANTS: Record<GrantType, Grant> = {
  password: passwordGrant,
  refresh_token: refreshTokenGrant,
  client_credentials: clientCredentialsGrant,
  authorization_code: authorizationCodeGrant,
};

export const GRANT_PARAMETERS = [...new Set(Object.values(GRANTS).flatMap((grant) => grant.parameters))];
