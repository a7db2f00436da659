import type { Parameters } from '@keyturn/service/form';
import { invalid, Problem } from '@keyturn/service/problem';
import type { Client } from '../clients/client.js';
import { REFUSALS, type RefusalReason } from '../sign-in/sign-in.js';

/** A request whose client has been authenticated. */
export interface ClientRequest {
  client: Client;
  parameters: Parameters;
  address: string;
}

export const invalidGrant = (message: string): Problem => new Problem('invalid', 'invalid_grant', message);

/** For a user who signed in earlier, and whose source now refuses them. */
export const noLongerAdmitted = (reason: RefusalReason): Problem =>
  invalidGrant(reason === 'bad-credentials' ? 'The user no longer exists' : REFUSALS[reason]);

export function required(parameters: Parameters, name: string): string {
  const value = parameters[name];
  if (value === undefined) throw invalid(`The parameter ${name} is missing`);
  return value;
}
