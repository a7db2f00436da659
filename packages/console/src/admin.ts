import { useCallback, useEffect, useState } from 'preact/hooks';
import { authorizedFetch, reasonOf } from './session.js';
import { settings } from './settings.js';

export interface Page<Item> {
  items: Item[];
  next: string | null;
}

export async function admin<Answer = void>(method: string, path: string, body?: object): Promise<Answer> {
  const headers = { 'content-type': 'application/json' };
  const response = await authorizedFetch(`${settings.issuer}/admin${path}`, {
    method,
    ...(body && { headers, body: JSON.stringify(body) }),
  });
  const answer = response.status === 204 ? undefined : await response.json();
  if (!response.ok) throw new Error(answer.error_description);
  return answer;
}

/** A template whose values each stay one path segment or query value. */
export function path(parts: TemplateStringsArray, ...values: string[]): string {
  return String.raw(parts, ...values.map(encodeURIComponent));
}

export interface Loaded<Data> {
  data: Data | undefined;
  error: string | undefined;
  reload(): void;
}

export function useAdmin<Data>(url: string): Loaded<Data> {
  const [state, setState] = useState<{ data?: Data; error?: string }>({});
  const [round, setRound] = useState(0);
  useEffect(() => {
    let isWanted = true;
    admin<Data>('GET', url).then(
      (data) => isWanted && setState({ data }),
      (error: unknown) => isWanted && setState({ error: reasonOf(error) }),
    );
    return () => {
      isWanted = false;
    };
  }, [url, round]);
  return { data: state.data, error: state.error, reload: useCallback(() => setRound((last) => last + 1), []) };
}
