import { ADMIN_AUDIENCE, type Client } from '../../clients/client.js';
import { isImportedHash, type Passwords } from '../../passwords/passwords.js';
import type { Findings } from './findings.js';
import type { SourceClient } from './read-clients.js';

// The import never changes a client that is here already, so it says where that leaves one unlike its source.

const COMPARED_LISTS = ['grants', 'scopes', 'audiences', 'authorities', 'redirectUris'] as const;

/** Undefined once the stored hash has been upgraded, unless the source has the secret in plain text. */
async function isSecretChanged(
  { secret }: SourceClient,
  { secretHash }: Client,
  passwords: Passwords,
): Promise<boolean | undefined> {
  if (!secret || !secretHash) return !secret !== !secretHash;
  if (secret.kind !== 'plain' && !isImportedHash(secretHash)) return undefined;
  return secret.kind === 'slow' ? secret.stored !== secretHash : passwords.differs(secretHash, secret);
}

export async function noteKnownClient(
  source: SourceClient,
  known: Client,
  passwords: Passwords,
  findings: Findings,
): Promise<void> {
  if (!source.config.enabled && known.enabled)
    findings.noteEach(
      'Clients that are marked deleted or disabled, but were here already and STILL WORK; run keyturn clients disable ID for',
      known.id,
    );
  const hasOtherSecret = await isSecretChanged(source, known, passwords);
  if (hasOtherSecret === undefined)
    findings.note(
      'Clients whose secret cannot be compared; if it has changed, run keyturn clients rotate-secret',
      known.id,
    );
  const differing = COMPARED_LISTS.filter(
    (list) => `${known[list].toSorted()}` !== `${source.config[list].toSorted()}`,
  );
  if (hasOtherSecret || differing.length > 0)
    findings.noteEach(
      'Clients that DIFFER from the source, and stay as they are here; use clients update or rotate-secret',
      `${known.id} (${[...(hasOtherSecret ? ['secret'] : []), ...differing].join(', ')})`,
    );
}

export function noteOnAllClients(sources: readonly SourceClient[], here: readonly Client[], findings: Findings): void {
  const ids = new Set(sources.map(({ id }) => id));
  // Only an import, or an operator on purpose, allows the query string.
  for (const { id, enabled, allowQuery, audiences } of here)
    if (enabled && allowQuery && !ids.has(id) && !audiences.includes(ADMIN_AUDIENCE))
      findings.noteEach(
        'Clients that the source does not have, and that STILL WORK; run keyturn clients disable ID',
        id,
      );

  const known = new Set(here.map(({ id }) => id));
  const audiences = new Set(sources.flatMap(({ config }) => config.audiences));
  const hasUnnamedAudience = sources.some(({ config }) => config.audiences.length === 0);
  for (const { id, secret, config } of sources) {
    const { introspects } = config;
    const seesAll = introspects.includes('*') || (!hasUnnamedAudience && introspects.length === audiences.size);
    if (secret && !known.has(id) && !seesAll)
      findings.noteEach(
        'At check_token, these clients see only tokens for their own resource ids. If an API checks other tokens as one of them, run keyturn clients update ID --introspect "*"',
        id,
      );
  }
}
