import { invalid } from '@keyturn/service/problem';

/** What common proxies take in a request line. It also bounds what one request can have stored. */
const MAX_QUERY_LENGTH = 7000;

export function requireShortQuery(query: string): string {
  if (query.length > MAX_QUERY_LENGTH) throw invalid(`The parameters are longer than ${MAX_QUERY_LENGTH} characters.`);
  return query;
}
