import { randomBytes } from 'node:crypto';
import { duration } from '@keyturn/service/duration';
import { conflict, invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { Passwords } from '../passwords/passwords.js';
import { MAX_PASSWORD_LENGTH } from '../passwords/policy.js';
import { type AuditedStore, type Change, change } from '../storage/change.js';
import { addressable } from '../users/fields.js';
import { touchClient } from './change-log.js';
import {
  type Client,
  type ClientConfig,
  clientFields,
  clientId,
  configFrom,
  DEFAULT_CONFIG,
  defaultPkce,
  hasKeys,
} from './client.js';
import { applyClientPatch, insertClient, requireClient } from './clients.js';
import { clashesInEdit, refuseClashes } from './coherence.js';
import { readOldSecrets, retireOldSecrets } from './former-secrets.js';
import { type ClientView, clientView } from './view.js';

// What an operator does that gives a client its secret or keys.

export const clientSecret = z
  .string()
  .min(1, 'cannot be empty')
  .max(MAX_PASSWORD_LENGTH)
  .regex(/^[^\0]*$/, 'has a NUL character');
export const clientInput = clientFields.extend({
  id: addressable(clientId),
  secret: clientSecret.optional(),
  public: z.boolean().optional(),
});

/** `secret` is there only when Keyturn made it, and only this once. */
export type ClientWithSecret = ClientView & { secret?: string | undefined };

export interface CredentialServices {
  passwords: Passwords;
  settings: { clientSecretMinLength: number };
}

export const keepOldDuration = duration.refine((ms) => ms <= 365 * 86_400_000, 'must be 365d at most');

export const newSecret = (): string => randomBytes(32).toString('hex');

export function requireLongEnough({ settings: { clientSecretMinLength } }: CredentialServices, secret: string): void {
  if ([...secret].length < clientSecretMinLength)
    throw invalid(
      `A new secret needs ${clientSecretMinLength} characters or more. For one that an app already has, lower clientSecretMinLength`,
    );
}

function hashNewSecret(services: CredentialServices, secret: string): Promise<string> {
  requireLongEnough(services, secret);
  return services.passwords.hash(secret);
}

export async function addClient(
  audited: AuditedStore,
  services: CredentialServices,
  input: z.output<typeof clientInput>,
): Promise<ClientWithSecret> {
  const { id, secret: given, public: isPublic, ...fields } = input;
  const config = configFrom(fields);
  if (isPublic && given !== undefined) throw invalid('A public client has no secret');
  if (hasKeys(config) && given !== undefined) throw invalid('A client with keys has no secret');
  refuseClashes(clashesInEdit(id, undefined, { ...DEFAULT_CONFIG, ...config }));
  const made = isPublic || given !== undefined ? undefined : newSecret();
  const secret = given ?? made;
  const secretHash = secret === undefined ? null : await hashNewSecret(services, secret);
  const client = await change(audited, (work) =>
    insertClient(work, { id, secretHash, pkce: defaultPkce(secretHash === null), ...config }),
  );
  return { ...clientView(client), secret: hasKeys(client) ? undefined : made };
}

/** Keys take the place of a secret or of other keys. A client that loses its keys gets a new secret. */
export async function editClient(
  audited: AuditedStore,
  { passwords }: CredentialServices,
  id: string,
  given: Partial<ClientConfig>,
): Promise<ClientWithSecret> {
  const patch = hasKeys(given) ? { jwks: null, jwksUri: null, ...given } : given;
  const secret = newSecret();
  // Hashed before the change begins, since all others wait for it.
  const secretHash = 'jwks' in patch || 'jwksUri' in patch ? await passwords.hash(secret) : undefined;
  return change(audited, async (work) => {
    const before = await requireClient(work.db, id);
    refuseClashes(clashesInEdit(id, before, { ...before, ...patch }));
    const isSwitched =
      secretHash !== undefined && before.secretHash !== null && hasKeys(before) !== hasKeys({ ...before, ...patch });
    const after = await applyClientPatch(work, id, isSwitched ? { ...patch, secretHash } : patch);
    return { ...clientView(after), secret: isSwitched && !hasKeys(after) ? secret : undefined };
  });
}

function requireSecret(client: Client): string {
  if (client.secretHash === null) throw conflict(`${client.id} is a public client and has no secret`);
  if (hasKeys(client))
    throw conflict(`${client.id} has keys and no secret. It gets a secret when its keys are removed`);
  return client.secretHash;
}

async function retire(work: Change, id: string, which: { byHand: true } | { byMs: number }): Promise<void> {
  const count = await retireOldSecrets(work, id, which);
  if (count === 0) return;
  // A demo client is one until its public secret has ended.
  if ((await readOldSecrets(work.db, [id])).length === 0) await work.db('clients').where({ id }).update({ demo: 0 });
  await touchClient(work, id);
  await work.audit('client.secret-retired', id, { count });
}

/**
 * The secret that it had stays valid for `keepMs`. With 0, it and every earlier one stop working at once. Sessions and
 * tokens go on.
 */
export async function rotateSecret(
  audited: AuditedStore,
  services: CredentialServices,
  id: string,
  { secret: given, keepMs = 0 }: { secret?: string | undefined; keepMs?: number | undefined } = {},
): Promise<ClientWithSecret> {
  const secret = given === undefined ? newSecret() : parsed(clientSecret, given, 'The secret');
  const secretHash = await hashNewSecret(services, secret);
  const present = requireSecret(await requireClient(audited.db, id));
  // As when a pipeline's step is run again.
  const isPresent = given !== undefined && (await services.passwords.verify(present, secret));
  const client = await change(audited, async (work) => {
    if (requireSecret(await requireClient(work.db, id)) !== present || !isPresent)
      return applyClientPatch(work, id, { secretHash }, { event: 'client.secret-rotated', keepMs });
    if (keepMs === 0) await retire(work, id, { byHand: true });
    return requireClient(work.db, id);
  });
  return { ...clientView(client), secret: given === undefined ? secret : undefined };
}

/** Ends the client's old secrets. Returns it as it was before, with their last uses. */
export function retireSecrets(audited: AuditedStore, id: string): Promise<ClientView> {
  return change(audited, async (work) => {
    const client = await requireClient(work.db, id);
    requireSecret(client);
    await retire(work, id, { byHand: true });
    return clientView(client);
  });
}

/** They are refused from their time on. This makes it final, so that no clock that goes back brings one back. */
export async function retireExpiredSecrets(audited: AuditedStore): Promise<void> {
  const expired = (await readOldSecrets(audited.db)).filter(
    ({ validUntilMs }) => validUntilMs <= audited.clock.earliestMs(),
  );
  for (const id of new Set(expired.map(({ clientId }) => clientId)))
    await change(audited, (work) => retire(work, id, { byMs: work.earliestMs }));
}
