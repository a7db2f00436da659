import { randomBytes } from 'node:crypto';
import { conflict, invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { Passwords } from '../passwords/passwords.js';
import { MAX_PASSWORD_LENGTH } from '../passwords/policy.js';
import { type AuditedStore, change } from '../storage/change.js';
import { CONSOLE_CLIENT } from './built-in.js';
import {
  type ClientConfig,
  type ClientView,
  clientFields,
  clientId,
  clientView,
  configFrom,
  defaultPkce,
  hasKeys,
} from './client.js';
import { applyClientPatch, insertClient, requireClient } from './clients.js';

// What an operator does that gives a client its secret or keys.

export const clientSecret = z
  .string()
  .min(1, 'cannot be empty')
  .max(MAX_PASSWORD_LENGTH)
  .regex(/^[^\0]*$/, 'has a NUL character');
export const clientInput = clientFields.extend({
  id: clientId,
  secret: clientSecret.optional(),
  public: z.boolean().optional(),
});

/** `secret` is there only when Keyturn made it, and only this once. */
export type ClientWithSecret = ClientView & { secret?: string | undefined };

const newSecret = (): string => randomBytes(32).toString('hex');

export async function addClient(
  audited: AuditedStore,
  passwords: Passwords,
  input: z.output<typeof clientInput>,
): Promise<ClientWithSecret> {
  const { id, secret: given, public: isPublic, ...fields } = input;
  const config = configFrom(fields);
  if (isPublic && given !== undefined) throw invalid('A public client has no secret');
  if (hasKeys(config) && given !== undefined) throw invalid('A client with keys has no secret');
  if (fields.grants?.length && !fields.audiences?.length) throw invalid('A client that gets tokens needs an audience');
  const made = isPublic || given !== undefined ? undefined : newSecret();
  const secret = given ?? made;
  const secretHash = secret === undefined ? null : await passwords.hash(secret);
  const client = await change(audited, (work) =>
    insertClient(work, { id, secretHash, pkce: defaultPkce(secretHash === null), ...config }),
  );
  return { ...clientView(client), secret: hasKeys(client) ? undefined : made };
}

/** Keys take the place of a secret or of other keys. A client that loses its keys gets a new secret. */
export async function editClient(
  audited: AuditedStore,
  passwords: Passwords,
  id: string,
  given: Partial<ClientConfig>,
): Promise<ClientWithSecret> {
  const patch = hasKeys(given) ? { jwks: null, jwksUri: null, ...given } : given;
  if (id === CONSOLE_CLIENT && (hasKeys(patch) || patch.dpop === 'required' || patch.requirePar))
    throw invalid('The console sends no assertion, DPoP proof or pushed request, so nobody could sign in to it');
  const secret = newSecret();
  // Hashed before the change begins, since all others wait for it.
  const secretHash = 'jwks' in patch || 'jwksUri' in patch ? await passwords.hash(secret) : undefined;
  return change(audited, async (work) => {
    const before = await requireClient(work.db, id);
    const isSwitched = secretHash !== undefined && hasKeys(before) !== hasKeys({ ...before, ...patch });
    const after = await applyClientPatch(work, id, isSwitched ? { ...patch, secretHash, demo: 0 } : patch);
    return { ...clientView(after), secret: isSwitched && !hasKeys(after) ? secret : undefined };
  });
}

/** The old secret stops working at once. Sessions and tokens go on. */
export async function rotateSecret(
  audited: AuditedStore,
  passwords: Passwords,
  id: string,
  given?: string,
): Promise<ClientWithSecret> {
  const secret = given === undefined ? newSecret() : parsed(clientSecret, given, 'The secret');
  const secretHash = await passwords.hash(secret);
  const client = await change(audited, async (work) => {
    const before = await requireClient(work.db, id);
    if (before.secretHash === null) throw conflict(`${id} is a public client and has no secret`);
    if (hasKeys(before)) throw conflict(`${id} has keys and no secret. It gets a secret when its keys are removed`);
    return applyClientPatch(work, id, { secretHash, demo: 0 }, 'client.secret-rotated');
  });
  return { ...clientView(client), secret: given === undefined ? secret : undefined };
}
