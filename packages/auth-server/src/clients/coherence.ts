import { invalid } from '@keyturn/service/problem';
import { ADMIN_AUDIENCE, type Client, type ClientConfig, hasKeys, isAdminScope } from './client.js';
import { CONSOLE_CLIENT } from './uris.js';

type Config = ClientConfig & Pick<Client, 'secretHash'>;

/** A field that does not go with the others, and why. */
export type Clash = [field: keyof ClientConfig, message: string];

const those = (rules: [isBroken: unknown, ...Clash][]): Clash[] =>
  rules.filter(([isBroken]) => isBroken).map(([, ...clash]) => clash);

/** No stored client has one of these. */
export function clashesIn(client: Config): Clash[] {
  const { grants } = client;
  const isPublic = client.secretHash === null;
  const exchanges = grants.includes('token_exchange');
  return those([
    [
      isPublic && grants.includes('client_credentials'),
      'grants',
      'A public client cannot have the client_credentials grant',
    ],
    [isPublic && client.introspects.length > 0, 'introspects', 'A public client cannot introspect tokens'],
    [
      isPublic && client.pkce === 'optional',
      'pkce',
      'A public client needs PKCE: it has no secret to protect its codes',
    ],
    [isPublic && hasKeys(client), client.jwks ? 'jwks' : 'jwksUri', 'A public client has no keys'],
    [client.jwks && client.jwksUri, 'jwksUri', 'A client has a key set or the URL of one, not both'],
    [isPublic && exchanges, 'grants', 'A public client cannot have the token_exchange grant'],
    [
      exchanges && client.exchangeFrom.length === 0,
      'grants',
      'The token_exchange grant needs an audience whose tokens the client may exchange: give --exchange-from, or exchangeFrom',
    ],
    [
      grants.includes('authorization_code') && client.redirectUris.length === 0,
      'grants',
      'The authorization_code grant needs a redirect URI',
    ],
    [
      client.keepLegacyRefresh && client.refresh !== 'reuse',
      'keepLegacyRefresh',
      'A client that keeps the old server’s refresh tokens needs the refresh policy reuse',
    ],
    [
      client.pinned && client.tokenProfile === 'opaque',
      'tokenProfile',
      'A client with opaque tokens cannot be pinned to a key',
    ],
    [
      client.scopes.some(isAdminScope) && !client.audiences.includes(ADMIN_AUDIENCE),
      'scopes',
      `The keyturn: scopes need the audience ${ADMIN_AUDIENCE}`,
    ],
  ]);
}

export const lacksAudience = ({ grants, audiences }: ClientConfig): boolean =>
  grants.length > 0 && audiences.length === 0;

/** What an operator cannot make of a client, beside `clashesIn`. One that was stored so can still be changed. */
export function clashesInEdit(id: string, before: ClientConfig | undefined, after: ClientConfig): Clash[] {
  const locksConsole = (client: ClientConfig): boolean =>
    id === CONSOLE_CLIENT && (hasKeys(client) || client.dpop === 'required' || client.requirePar);
  const becomes = (is: (client: ClientConfig) => boolean): boolean => is(after) && !(before && is(before));
  return those([
    [becomes(lacksAudience), 'audiences', 'A client that gets tokens needs an audience'],
    [
      becomes(locksConsole),
      'dpop',
      'The console sends no assertion, DPoP proof or pushed request, so nobody could sign in to it',
    ],
  ]);
}

export function refuseClashes([clash]: readonly Clash[]): void {
  if (clash) throw invalid(clash[1]);
}

export const requireCoherent = (client: Config): void => refuseClashes(clashesIn(client));
