import { generateKeyPairSync } from 'node:crypto';
import type { Configuration, KoaContextWithOIDC, default as OidcProvider } from 'oidc-provider';
import type { ClientCache } from '../clients/cache.js';
import type { Vault } from '../keys/vault.js';
import type { Store } from '../storage/store.js';
import { IDENTITY_SCOPES } from '../tokens/scopes.js';
import { findSignedIn } from '../users/queries.js';
import { adapterFactory } from './adapter.js';
import { basePath, PATHS } from './discovery.js';
import { errors, Provider } from './library.js';

/** The provider keeps API scopes by resource. Keyturn has them by client, so one name stands for all. */
export const RESOURCE = 'urn:keyturn:api';

const HOUR = 3600;

export interface BrowserPages {
  error(ctx: KoaContextWithOIDC, message: string): void;
  confirmLogout(ctx: KoaContextWithOIDC, form: string): void;
  loggedOut(ctx: KoaContextWithOIDC): void;
}

/** The provider runs the protocol and Keyturn makes the tokens, so key rotation never touches it. */
export function createProvider(
  { store, clients, vault }: { store: Store; clients: ClientCache; vault: Vault },
  issuer: string,
  pages: BrowserPages,
): OidcProvider {
  const off = { enabled: false };
  const configuration: Configuration = {
    adapter: adapterFactory(store, clients),
    // It cannot start without a key. Nothing that this one signs leaves the process.
    jwks: { keys: [generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ format: 'jwk' })] },
    clientDefaults: { id_token_signed_response_alg: 'ES256' },
    clientAuthMethods: ['none'],
    clientBasedCORS: () => true,
    responseTypes: ['code'],
    scopes: IDENTITY_SCOPES,
    pkce: { required: () => true },
    allowOmittingSingleRegisteredRedirectUri: true,
    issueRefreshToken: () => false,
    routes: { token: PATHS.token, authorization: PATHS.authorize, end_session: PATHS.logout },
    interactions: { url: (_ctx, { uid }) => `${basePath(issuer)}${PATHS.signIn}/${uid}` },
    cookies: {
      keys: [vault.derive('cookies').toString('hex')],
      names: { session: 'keyturn_session', interaction: 'keyturn_interaction', resume: 'keyturn_resume' },
      long: { httpOnly: true, sameSite: 'lax' },
      short: { httpOnly: true, sameSite: 'lax' },
    },
    ttl: {
      AuthorizationCode: 60,
      Interaction: HOUR / 4,
      Session: 12 * HOUR,
      Grant: 30 * 24 * HOUR,
      AccessToken: 60,
      IdToken: 60,
    },
    findAccount: async (_ctx, accountId) =>
      (await findSignedIn(store.db, accountId)) ? { accountId, claims: () => ({ sub: accountId }) } : undefined,
    renderError: (ctx, out) => pages.error(ctx, out.error_description ?? out.error),
    features: {
      devInteractions: off,
      dPoP: off,
      pushedAuthorizationRequests: off,
      userinfo: off,
      rpInitiatedLogout: { enabled: true, logoutSource: pages.confirmLogout, postLogoutSuccessSource: pages.loggedOut },
      resourceIndicators: {
        enabled: true,
        defaultResource: () => RESOURCE,
        useGrantedResource: () => true,
        getResourceServerInfo(ctx, resource, { clientId }) {
          if (resource !== RESOURCE) throw new errors.InvalidTarget('A token’s audience is set on its client');
          const scopes = clients.get(clientId)?.scopes ?? [];
          const refused = ctx.state.askedScopes?.find(
            (scope: string) => !scopes.includes(scope) && !IDENTITY_SCOPES.includes(scope),
          );
          if (refused) throw new errors.InvalidScope('The scope is not this client’s', refused);
          return { scope: scopes.join(' '), accessTokenFormat: 'opaque' };
        },
      },
    },
  };
  const provider = new Provider(issuer, configuration);
  // It reads its own address from X-Forwarded headers, which `addressAsIssuer` sets. Nothing else uses Koa's view.
  provider.proxy = true;
  return provider;
}

/** Makes the provider build URLs and cookies from the issuer setting, whatever the request's Host says. */
export function addressAsIssuer(ctx: Pick<KoaContextWithOIDC, 'req'>, issuer: string): void {
  const { host, protocol } = new URL(issuer);
  Object.assign(ctx.req.headers, { 'x-forwarded-host': host, 'x-forwarded-proto': protocol.slice(0, -1) });
  Object.assign(ctx, { mountPath: basePath(issuer) });
}
