import type { Parameters } from '@keyturn/service/form';
import { invalidGrant } from '@keyturn/service/problem';
import type { Provider, TokenEndpointGrantContext } from 'oidc-provider';
import { askedAudiences } from '../../tokens/audiences.js';
import type { TokenIssuer } from '../../tokens/issuer.js';
import { allGrants } from '../grants/all.js';
import type { CheckedCode, GrantServices } from '../grants/grant.js';
import type { ClientRequest } from '../request.js';
import { required } from '../request.js';
import { findCode } from './internals.js';
import { checkProof } from './proofs.js';
import { spendCodeRecord } from './records.js';
import { requestState } from './state.js';

async function checkCode(
  ctx: TokenEndpointGrantContext,
  { client, parameters }: ClientRequest,
  proofKey: string | undefined,
): Promise<CheckedCode> {
  const value = required(parameters, 'code');
  const code = await findCode(ctx, value, parameters.code_verifier);
  // The redirect URI keeps a stolen code from being passed to the app, unless PKCE does, or there is only one.
  const mayOmitUri = code.codeChallenge !== undefined || client.redirectUris.length === 1;
  const uri = mayOmitUri ? parameters.redirect_uri || code.redirectUri : required(parameters, 'redirect_uri');
  if (uri !== code.redirectUri) throw invalidGrant('authorization code redirect_uri mismatch');
  // RFC 9449 §10
  if (code.dpopJkt !== undefined && code.dpopJkt !== proofKey)
    throw invalidGrant('The code needs a proof by the key of its dpop_jkt');
  return {
    browserSignInId: code.accountId,
    scopes: [...code.scopes],
    audiences: null,
    amr: code.amr ?? [],
    signedInAtMs: (code.authTime ?? 0) * 1000,
    nonce: code.nonce,
    spend: (store) => spendCodeRecord(store, value),
  };
}

/** Every grant takes these steps, after the provider has authenticated the client and checked the grant type. */
export function registerGrants(provider: Provider, services: GrantServices & { issuer: TokenIssuer }): void {
  for (const [type, grant] of allGrants(services)) {
    const handle = async (ctx: TokenEndpointGrantContext): Promise<void> => {
      const { call, client } = requestState();
      if (!call || !client) throw new Error('A grant was reached without a client');
      call.admit(client);
      // The body, because `params` drops empty values, and an empty password is a wrong one.
      const request = { client, parameters: ctx.oidc.body as Parameters, address: call.address };
      // Both come before the grant, which may spend a one-time code.
      const proofKey = await checkProof(ctx, client);
      const audiences = askedAudiences(call.targets, client);
      const authorization = await grant.authorize(services, {
        ...request,
        allParameters: call.parameters,
        audiences,
        proofKey,
        checkCode: () => checkCode(ctx, request, proofKey),
      });
      ctx.body = await services.issuer.issue({ ...authorization, proofKey });
    };
    provider.registerGrantType(type, handle, [...grant.parameters]);
  }
}
