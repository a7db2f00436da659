import { useEffect, useState } from 'preact/hooks';
import { untilNothingIsRevealed } from '../dialogs/reveal.js';
import { authorize, SessionEnded } from '../session/session.js';
import { reasonOf } from './refusal.js';
import { request, type Versioned } from './request.js';

export type Loaded<Data> = Partial<Versioned<Data>> & { error?: string };

const loaders = new Set<() => Promise<void>>();

/** Reads again whatever the page shows. */
export async function reloadAll(): Promise<void> {
  await Promise.all([...loaders].map((load) => load()));
}

async function read<Data>(url: string): Promise<Loaded<Data>> {
  try {
    return await request<Data>('GET', url);
  } catch (error) {
    if (error instanceof SessionEnded) return untilNothingIsRevealed().then(authorize);
    return { error: reasonOf(error) };
  }
}

export function useAdmin<Data>(url: string): Loaded<Data> {
  const [loaded, setLoaded] = useState<Loaded<Data>>({});
  useEffect(() => {
    let latest = 0;
    const load = async (): Promise<void> => {
      const round = ++latest;
      const result = await read<Data>(url);
      if (round === latest) setLoaded(result);
    };
    loaders.add(load);
    void load();
    return () => {
      latest++;
      loaders.delete(load);
    };
  }, [url]);
  return loaded;
}
