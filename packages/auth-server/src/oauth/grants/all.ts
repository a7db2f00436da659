import { type GrantType, grantTypeOf } from '../../clients/client.js';
import { authorizationCodeGrant } from './authorization-code.js';
import { clientCredentialsGrant } from './client-credentials.js';
import { customGrant } from './custom.js';
import { deviceCodeGrant } from './device-code.js';
import type { Grant, GrantServices } from './grant.js';
import { passwordGrant } from './password.js';
import { refreshTokenGrant } from './refresh-token.js';
import { tokenExchangeGrant } from './token-exchange.js';

export const GRANTS: Record<GrantType, Grant> = {
  password: passwordGrant,
  refresh_token: refreshTokenGrant,
  client_credentials: clientCredentialsGrant,
  authorization_code: authorizationCodeGrant,
  device_code: deviceCodeGrant,
  token_exchange: tokenExchangeGrant,
};

/** Those that this server answers, by `grant_type`. */
export function allGrants({ customGrants }: Pick<GrantServices, 'customGrants'>): Map<string, Grant> {
  const custom = [...customGrants].map(([name, grant]) => [name, customGrant(grant)] as const);
  const builtIn = Object.entries(GRANTS).map(([name, grant]) => [grantTypeOf(name), grant] as const);
  return new Map([...builtIn, ...custom]);
}

export const GRANT_PARAMETERS = [...new Set(Object.values(GRANTS).flatMap((grant) => grant.parameters))];
