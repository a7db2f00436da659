import type { Logger } from '@keyturn/service/logger';
import { PROFILE_CLAIMS } from '../clients/reserved-names.js';
import type { Extensions } from '../embedding.js';
import { authoritiesOf } from '../users/user.js';
import type { Authorization } from './authorization.js';

export type ExtraClaims = (authorization: Authorization) => Promise<Record<string, unknown>>;

/** An embedding program's `claims`. It is given copies, so that it can change nothing but what it returns. */
export function claimsHook(hook: NonNullable<Extensions['claims']>, logger: Logger | undefined): ExtraClaims {
  const logged = new Set<string>();
  return async ({ client, scopes, signIn }) => {
    const user = signIn?.user;
    const extra = await hook({
      clientId: client.id,
      scopes: [...scopes],
      user: user && {
        id: user.id,
        username: user.username,
        email: user.email,
        firstName: user.firstName,
        lastName: user.lastName,
        authorities: [...authoritiesOf(user)],
        attributes: { ...user.attributes },
      },
    });
    const entries = Object.entries(extra ?? {});
    for (const [claim] of entries) {
      if (!PROFILE_CLAIMS.has(claim) || logged.has(claim)) continue;
      logged.add(claim);
      logger?.warn({ claim }, 'the claims hook returned a reserved claim, which is left out of every token');
    }
    return Object.fromEntries(entries.filter(([name]) => !PROFILE_CLAIMS.has(name)));
  };
}
