import { ADMIN_CLIENT, opensConsole } from '../clients/built-in.js';
import { type Client, configFrom, DEFAULT_CONFIG, defaultPkce, hasKeys } from '../clients/client.js';
import { newClient } from '../clients/clients.js';
import { clashesIn, clashesInEdit, lacksAudience } from '../clients/coherence.js';
import { whyNoMoreKept } from '../clients/former-secrets.js';
import { intendedGrant, unknownGrants } from '../clients/grant-names.js';
import { CONSOLE_CLIENT, consoleUrl } from '../clients/uris.js';
import { isImportedHash } from '../passwords/passwords.js';
import { type Entry, type Mistake, mistake } from './file.js';
import type { ClientEntry } from './schema.js';
import { type ClientStep, ownerAfter, type Plan, type PlanInput } from './steps.js';
import { ownerOf } from './stored.js';

const CREDENTIALS = ['public', 'secretEnv', 'secretFile', 'secretHash', 'secretByHand', 'jwks', 'jwksUri'] as const;

function declaredClient({ file, hashes, settings }: PlanInput, entry: ClientEntry, before: Client | undefined): Client {
  const {
    id,
    public: isPublic = false,
    secret,
    secretEnv,
    secretFile,
    secretHash,
    secretByHand,
    keepOld,
    demo,
    owner,
    ...fields
  } = entry;
  const hash = hashes.get(entry);
  const base = before ?? newClient({ id, secretHash: null, pkce: defaultPkce(isPublic) });
  const client = {
    ...base,
    ...DEFAULT_CONFIG,
    // Left out, these stay: a pipeline must not enable what an operator has disabled, or drop PKCE by a new default.
    ...{ enabled: base.enabled, pkce: base.pkce, pinned: base.pinned },
    ...configFrom(fields),
    // A secret that could not be read is a mistake already, and must not make this a public client.
    secretHash: isPublic ? null : (hash ?? base.secretHash ?? ''),
    owner: id === CONSOLE_CLIENT || id === ADMIN_CLIENT ? null : ownerAfter(file, before, owner),
  } satisfies Client;
  if (id !== CONSOLE_CLIENT || client.redirectUris.includes(consoleUrl(settings.issuer))) return client;
  return { ...client, redirectUris: [consoleUrl(settings.issuer), ...client.redirectUris] };
}

function* credentialMistakes(
  { path, fields }: Entry<ClientEntry>,
  before: Client | undefined,
  after: Client,
  nowMs: number,
): Generator<Mistake> {
  const [first, second] = CREDENTIALS.filter((name) => fields[name]);
  if (second && !(first === 'jwks' || (first === 'public' && hasKeys(fields))))
    yield mistake([...path, second], `cannot go with ${first}. Keep one`);
  if (before && (before.secretHash === null) !== Boolean(fields.public))
    yield mistake(
      [...path, 'public'],
      `must be ${before.secretHash === null}, as it is stored. To change that, remove the client first`,
    );
  else if (!first && (!before || hasKeys(before)))
    yield mistake(path, 'needs secretEnv or secretFile; or jwks, jwksUri, public: true or secretByHand: true');
  if (fields.keepOld !== undefined && fields.public) yield mistake([...path, 'keepOld'], 'needs a secret to keep');
  const refusal =
    before &&
    fields.keepOld &&
    before.secretHash !== after.secretHash &&
    whyNoMoreKept('The client', before.oldSecrets, nowMs);
  if (refusal) yield mistake([...path, 'keepOld'], refusal);
}

function* warningsOf({ fields }: Entry<ClientEntry>, before: Client | undefined, after: Client): Generator<string> {
  const { id, secretHash } = fields;
  if (!after.enabled && fields.enabled === undefined)
    yield `The client ${id} is disabled, and stays so. To enable it, write: enabled: true`;
  if (fields.secretByHand && before?.secretHash !== after.secretHash)
    yield `Nobody knows the secret of ${id}. Give it one with: keyturn clients rotate-secret`;
  // An imported hash is replaced when its secret is first used.
  if (secretHash && secretHash !== after.secretHash && !isImportedHash(secretHash))
    yield `The client ${id} keeps its secret: secretHash is set only when a client is made`;
  if (lacksAudience(after)) yield `The client ${id} has no audience, so no guard takes its tokens`;
  if (after.exchangeFrom.length > 0 && !after.grants.includes('token_exchange'))
    yield `exchangeFrom has no effect on ${id}, which lacks the grant token_exchange`;
}

export function planClients(input: PlanInput): Plan<ClientStep> {
  const { file, stored, settings, isPruning, nowMs } = input;
  const { steps, mistakes, warnings }: Plan<ClientStep> = { steps: [], mistakes: [], warnings: [] };
  for (const entry of file.clients.filter(({ isWhole }) => isWhole)) {
    const { path, fields } = entry;
    const before = stored.clients.get(fields.id);
    if (fields.demo && !before) {
      warnings.push(`The demo client ${fields.id} is left out, since its secret is public`);
      continue;
    }
    const after = declaredClient(input, fields, before);
    // Imported clients may have no audience, so a file can say so in as many words.
    const clashes = [
      ...clashesIn(after),
      ...clashesInEdit(after.id, before, after).filter(([field]) => field !== 'audiences' || !fields.audiences),
    ];
    mistakes.push(
      ...clashes.map(([field, message]) => mistake([...path, field], message)),
      ...credentialMistakes(entry, before, after, nowMs),
    );
    for (const name of unknownGrants(after.grants, [
      ...Object.keys(settings.customGrants),
      ...(before?.grants ?? []),
    ])) {
      const intended = intendedGrant(name);
      if (intended)
        mistakes.push(
          mistake(
            [...path, 'grants', after.grants.indexOf(name)],
            `is not in customGrants, and looks like ${intended}`,
          ),
        );
      else
        warnings.push(
          `The grant ${name} of ${after.id} is not in customGrants. It works only where a program passes its hook to startServer`,
        );
    }
    warnings.push(...warningsOf(entry, before, after));
    if (after.id === CONSOLE_CLIENT && settings.console && !opensConsole(after, settings.issuer))
      warnings.push('Nobody can use the console with its client as the file has it');
    steps.push({ kind: 'client', name: after.id, before, after, entry });
  }
  const listed = new Set(file.clients.map(({ fields }) => fields.id));
  for (const before of isPruning ? stored.clients.values() : [])
    if (before.owner === ownerOf(file) && !listed.has(before.id))
      steps.push({ kind: 'client', name: before.id, before });
  return { steps, mistakes, warnings };
}
