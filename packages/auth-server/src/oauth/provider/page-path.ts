import type { Interaction, KoaContextWithOIDC } from 'oidc-provider';
import { basePath, PATHS } from '../discovery.js';
import { CARRIED_PARAMETER, type CarrierServices, sealRequest } from './carried-request.js';
import { sealUserCode, USER_CODE_PARAMETER } from './user-codes.js';

/** Where an interaction's page is. What is not stored travels in its query. */
export async function pagePathOf(
  services: CarrierServices & { settings: { issuer: string } },
  ctx: KoaContextWithOIDC,
  interaction: Interaction,
): Promise<string> {
  const query = new URLSearchParams({ [CARRIED_PARAMETER]: await sealRequest(services, interaction) });
  const { deviceCode } = ctx.oidc;
  // The user code is known when it has just been typed. After a page, it is passed on as it came.
  if (deviceCode?.userCode)
    query.set(USER_CODE_PARAMETER, await sealUserCode(services.vault, deviceCode.jti, deviceCode.userCode));
  else if (deviceCode) query.set(USER_CODE_PARAMETER, String(ctx.query[USER_CODE_PARAMETER] ?? ''));
  return `${basePath(services.settings.issuer)}${PATHS.signIn}/${interaction.uid}?${query}`;
}
