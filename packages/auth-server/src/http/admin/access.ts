import { type Rule, scope } from '@keyturn/guard';
import { z } from 'zod';
import { ADMIN_AUDIENCE, ADMIN_SCOPES } from '../../clients/client.js';
import { invalidToken } from '../context.js';

/** A token for another audience is refused as invalid, as any guard would refuse it. */
function adminScope(...names: string[]): Rule {
  const rule = scope(...names);
  return {
    ...rule,
    decide(principal, request) {
      const { aud, byLegacyKey } = principal.claims;
      if (byLegacyKey || ![aud].flat().includes(ADMIN_AUDIENCE))
        throw invalidToken(`The admin API needs a token for the audience ${ADMIN_AUDIENCE}`);
      return rule.decide(principal, request);
    },
  };
}

export const mayWrite = adminScope(ADMIN_SCOPES.write);
export const mayRead = adminScope(ADMIN_SCOPES.read, ADMIN_SCOPES.write);
export const mayReadUsers = adminScope(ADMIN_SCOPES.readUsers, ADMIN_SCOPES.read, ADMIN_SCOPES.write);

export const paging = {
  limit: z.coerce.number().int().min(1).max(1000).default(100),
  after: z.string().optional().describe('The `next` of the page before'),
  search: z.string().max(255).optional(),
};
