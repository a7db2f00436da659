import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import {
  type ClientConfig,
  clientFields,
  clientId,
  configFrom,
  DEFAULT_CONFIG,
  defaultPkce,
  isCustomGrantName,
} from '../../clients/client.js';
import { requireCoherent } from '../../clients/coherence.js';
import type { BareHash, ForeignHash } from '../../passwords/formats.js';
import { isActive } from './barring.js';
import { hashIn, identifierIn, listIn, secondsIn } from './cells.js';
import type { Findings } from './findings.js';
import type { Row, Table } from './tables.js';

/** Those of Spring's that Keyturn has too. Any other name in its table meant something else there. */
const SPRING_GRANTS = ['password', 'refresh_token', 'client_credentials', 'authorization_code'];

const ACCESS_SECONDS = 43_200;
const REFRESH_SECONDS = 2_592_000;
const TEN_YEARS_SECONDS = 315_360_000;

const OPENED =
  'Spring Security 5 refuses a client whose secret is NULL. This import OPENS it: here it is public, so anyone who knows its id can use it. To close one, run keyturn clients disable ID. These have no secret';

export interface SourceClient {
  id: string;
  secret: ForeignHash | undefined;
  config: ClientConfig;
}

/** `autoapprove` is a flag, or a list of patterns for the scopes that need no consent. Here consent is all or none. */
function approvesAll(cell: Row[string], scopes: readonly string[], note: (message: string) => void): boolean {
  const patterns = listIn(cell).filter((item) => !/^(false|f|0|n|no)$/i.test(item));
  if (patterns.some((item) => /^(true|t|1|\.[*+])$/i.test(item))) return true;
  const covers = (scope: string): boolean =>
    patterns.some((item) => item === scope || (/^[\w:/-]+\.\*$/.test(item) && scope.startsWith(item.slice(0, -2))));
  if (scopes.length > 0 && scopes.every(covers)) return true;
  if (patterns.length > 0)
    note(
      'Clients whose autoapprove does not list all of their scopes; here users consent to all, or use --first-party',
    );
  return false;
}

function configOf(row: Row, isPublic: boolean, note: (message: string) => void): ClientConfig {
  const seconds = (cell: string | null | undefined, fallback: number, forever: number, kind: string): string => {
    const value = secondsIn(cell, `the ${kind} token validity`) ?? fallback;
    if (value <= 0) note(`Clients whose ${kind} tokens never expired; here they last ${forever / 3600} h`);
    return `${value > 0 ? value : forever}s`;
  };
  const redirectUris = listIn(row.redirectUris);
  // Spring's default for an empty cell.
  const grants = listIn(row.grants ?? 'authorization_code,refresh_token').filter((grant) => {
    if (isCustomGrantName(grant)) {
      note(`The ${grant} grant is the app’s own, and needs a hook in customGrants. Clients that have it`);
      return true;
    }
    if (!SPRING_GRANTS.includes(grant)) note(`The ${grant} grant has no equivalent here and is dropped from`);
    else if (grant === 'client_credentials' && isPublic) note('client_credentials needs a secret and is dropped from');
    else if (grant === 'authorization_code' && redirectUris.length === 0)
      note('authorization_code needs a redirect URI and is dropped from');
    else return true;
    return false;
  });
  const [scopes, audiences] = [listIn(row.scope), listIn(row.resourceIds)];
  if (grants.includes('authorization_code'))
    note(`Clients whose authorization_code grant needs ${isPublic ? 'PKCE and ' : ''}an exact redirect URI here`);
  if (scopes.length === 0)
    note(
      'Clients with no scope, which may ask for any but Keyturn’s own; narrow with clients update --no-any-scope --scope',
    );
  if (audiences.length === 0)
    note('Clients with no resource ids; the guard needs an audience, from clients update --audience');
  if (row.additionalInformation && row.additionalInformation !== '{}')
    note('additional_information has no equivalent here and is dropped from');
  const fields = parsed(clientFields, {
    grants,
    scopes,
    anyScope: scopes.length === 0,
    enabled: isActive(row),
    audiences,
    redirectUris: grants.includes('authorization_code') ? redirectUris : [],
    authorities: listIn(row.authorities),
    accessTtl: seconds(row.accessValidity, ACCESS_SECONDS, ACCESS_SECONDS, 'access'),
    refreshTtl: seconds(row.refreshValidity, REFRESH_SECONDS, TEN_YEARS_SECONDS, 'refresh'),
    pkce: defaultPkce(isPublic),
    refresh: 'reuse',
    allowQuery: true,
    firstParty: approvesAll(row.autoApprove, scopes, note),
    // Spring's resource servers call check_token with some client's credentials.
    introspects: isPublic ? [] : audiences.length > 0 ? audiences : ['*'],
  });
  const config = { ...DEFAULT_CONFIG, ...configFrom(fields) };
  return { ...config, sessionTtlMs: Math.max(config.sessionTtlMs, config.refreshTtlMs) };
}

export async function readSourceClients(
  table: Table | undefined,
  bare: BareHash | undefined,
  findings: Findings,
): Promise<SourceClient[]> {
  const clients = new Map<string, SourceClient>();
  await findings.eachRow(table, (row) => {
    const id = parsed(clientId, identifierIn(row.clientId, 'the client id'), 'the client id');
    if (clients.has(id)) throw invalid(`the client ${id} is listed twice`);
    const secret = hashIn(row.secret, bare);
    if (!secret && !row.grants) throw invalid(`${id} has neither a secret nor a grant type; is this a row of totals?`);
    if (!secret) findings.noteEach(row.secret ? 'Clients with an empty secret, which are public here too' : OPENED, id);
    const config = configOf(row, !secret, (message) => findings.note(message, id));
    requireCoherent({ ...config, secretHash: secret ? '' : null });
    clients.set(id, { id, secret, config });
  });
  return [...clients.values()];
}
