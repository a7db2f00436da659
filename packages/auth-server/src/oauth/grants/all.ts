import type { GrantType } from '../../clients/client.js';
import { authorizationCodeGrant } from './authorization-code.js';
import { clientCredentialsGrant } from './client-credentials.js';
import { customGrant } from './custom.js';
import type { Grant, GrantServices } from './grant.js';
import { passwordGrant } from './password.js';
import { refreshTokenGrant } from './refresh-token.js';

export const GRANTS: Record<GrantType, Grant> = {
  password: passwordGrant,
  refresh_token: refreshTokenGrant,
  client_credentials: clientCredentialsGrant,
  authorization_code: authorizationCodeGrant,
};

/** Those that this server answers, by `grant_type`. */
export function allGrants({ customGrants }: Pick<GrantServices, 'customGrants'>): Map<string, Grant> {
  const custom = [...customGrants].map(([name, grant]) => [name, customGrant(grant)] as const);
  return new Map([...Object.entries(GRANTS), ...custom]);
}

export const GRANT_PARAMETERS = [...new Set(Object.values(GRANTS).flatMap((grant) => grant.parameters))];
