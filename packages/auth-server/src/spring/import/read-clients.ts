import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import {
  type ClientConfig,
  clientFields,
  clientId,
  configFrom,
  DEFAULT_CONFIG,
  defaultPkce,
  GRANT_TYPES,
  requireCoherent,
} from '../../clients/client.js';
import type { BareHash, ForeignHash } from '../../passwords/formats.js';
import { type Findings, hashIn, listIn } from './findings.js';
import type { Row, Table } from './tables.js';

const ACCESS_SECONDS = 43_200;
const REFRESH_SECONDS = 2_592_000;
const TEN_YEARS_SECONDS = 315_360_000;

export interface SourceClient {
  id: string;
  secret: ForeignHash | undefined;
  config: ClientConfig;
}

function configOf(row: Row, isPublic: boolean, note: (message: string) => void): ClientConfig {
  const seconds = (cell: string | null | undefined, fallback: number, forever: number, kind: string): string => {
    if (cell && !/^-?\d+(\.0+)?$/.test(cell))
      throw invalid(`the ${kind} token validity must be seconds, in digits alone`);
    const value = cell ? Number(cell) : fallback;
    if (value <= 0) note(`Clients whose ${kind} tokens never expired; here they last ${forever / 3600} h`);
    return `${value > 0 ? value : forever}s`;
  };
  const redirectUris = listIn(row.redirectUris);
  // Spring's default for an empty cell.
  const grants = listIn(row.grants ?? 'authorization_code,refresh_token').filter((grant) => {
    if (!(GRANT_TYPES as readonly string[]).includes(grant))
      note(`The ${grant} grant has no equivalent here and is dropped from`);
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
    note('Clients with no scope, which in Spring means any; list theirs with clients update --scope');
  if (audiences.length === 0)
    note('Clients with no resource ids; the guard needs an audience, from clients update --audience');
  if (row.additionalInformation && row.additionalInformation !== '{}')
    note('additional_information has no equivalent here and is dropped from');
  const fields = parsed(clientFields, {
    grants,
    scopes,
    audiences,
    redirectUris: grants.includes('authorization_code') ? redirectUris : [],
    authorities: listIn(row.authorities),
    accessTtl: seconds(row.accessValidity, ACCESS_SECONDS, ACCESS_SECONDS, 'access'),
    refreshTtl: seconds(row.refreshValidity, REFRESH_SECONDS, TEN_YEARS_SECONDS, 'refresh'),
    pkce: defaultPkce(isPublic),
    refresh: 'reuse',
    allowQuery: true,
    firstParty: /^(true|t|1)$/i.test(row.autoApprove ?? ''),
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
    const id = parsed(clientId, row.clientId ?? '', 'the client id');
    if (clients.has(id)) throw invalid(`the client ${id} is listed twice`);
    const secret = hashIn(row.secret, bare);
    if (!secret && !row.grants) throw invalid(`${id} has neither a secret nor a grant type; is this a row of totals?`);
    if (!secret) findings.note('Clients with no secret, which are public here', id);
    const config = configOf(row, !secret, (message) => findings.note(message, id));
    requireCoherent({ ...config, secretHash: secret ? '' : null });
    clients.set(id, { id, secret, config });
  });
  return [...clients.values()];
}
