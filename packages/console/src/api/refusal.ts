import * as oauth from 'oauth4webapi';

export interface Fault {
  /** As the admin API names it, which is also the name of its control in a form. */
  field?: string | undefined;
  /** The entry of a list or a mapping. */
  entry?: string | undefined;
  message: string;
}

/** What the admin API or a form has refused. Nothing has been changed. */
export class Refusal extends Error {
  constructor(
    readonly code: string,
    readonly faults: Fault[],
  ) {
    super(faults.map(({ message }) => message).join('; '));
  }
}

export const mistake = (field: string, message: string, entry?: string): Refusal =>
  new Refusal('invalid_request', [{ field, entry, message }]);

/** Rules that span fields come with no field's name, or with the command line's. */
const CLASHES: [RegExp, Fault][] = [
  [/^A client that gets tokens needs an audience/, { field: 'audiences', message: 'give at least one' }],
  [
    /^The token_exchange grant needs/,
    { field: 'exchangeFrom', message: 'the token_exchange grant needs at least one' },
  ],
  [
    /^The authorization_code grant needs/,
    { field: 'redirectUris', message: 'the authorization_code grant needs at least one' },
  ],
];

/** `rest` follows the field's name, as in `.0 must be…`. Only names and list entries are quoted, never a secret. */
function faultIn(field: string, rest: string, sent: unknown): Fault {
  const after = (path: string): string => rest.slice(path.length).replace(/^:? /, '');
  const [keyPath, index] = /^\.keys\.(\d+)[.\w]*/.exec(rest) ?? [];
  if (field === 'jwks')
    return {
      field,
      message: keyPath ? `key ${Number(index) + 1} ${after(keyPath)}` : after(/^[.\w]*/.exec(rest)?.[0] ?? ''),
    };
  const [key, value] =
    Object.entries(sent instanceof Object ? sent : {})
      .filter(([name]) => [' ', ':'].some((end) => rest.startsWith(`.${name}${end}`)))
      .sort(([a], [b]) => b.length - a.length)[0] ?? [];
  if (key === undefined) return { field, message: after('') };
  return { field, entry: Array.isArray(sent) ? String(value) : key, message: after(`.${key}`) };
}

/** Takes apart a description such as `scopes.0 must be…; name cannot be…`, by the body that it is about. */
export function faultsIn(description: string, body: object = {}): Fault[] {
  const clash = CLASHES.find(([pattern]) => pattern.test(description));
  if (clash) return [clash[1]];
  const sent = new Map(Object.entries(body));
  const faults: Fault[] = [];
  for (const part of description.split('; ')) {
    const [, field = '', rest = ''] = /^(\w+)([.: ].*)$/s.exec(part) ?? [];
    const last = faults.at(-1);
    if (sent.has(field)) faults.push(faultIn(field, rest, sent.get(field)));
    else if (last) last.message += `; ${part}`;
    else faults.push({ message: part });
  }
  return faults;
}

/** Why a request has no answer from Keyturn, if that is what `error` says. */
export function whyUnanswered(error: unknown): string | undefined {
  if (error instanceof oauth.OperationProcessingError && error.cause instanceof Response)
    return notFromKeyturn(error.cause);
  if (error instanceof DOMException && error.name === 'TimeoutError') return 'The server did not answer in time.';
  return error instanceof TypeError ? 'The connection to the server failed.' : undefined;
}

export const notFromKeyturn = ({ status }: Response): string =>
  `The answer (HTTP ${status}) did not come from the server, but from something in front of it, such as a proxy.`;

export function reasonOf(error: unknown): string {
  const isRefusal = error instanceof oauth.ResponseBodyError || error instanceof oauth.AuthorizationResponseError;
  return (
    (isRefusal && error.error_description) ||
    whyUnanswered(error) ||
    (error instanceof Error ? error.message : String(error))
  );
}
