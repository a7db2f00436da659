import type { VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { Store, useStore } from '../store.js';

const SHOWN_MS = 12_000;

/**
 * What the last action did. Anything may make it untrue, so it goes with the next action, the next page or a few
 * seconds. What stays true for longer is drawn from the page's data instead.
 */
export const notice = new Store<string | undefined>(undefined);

export function Notice(): VNode {
  const text = useStore(notice);
  useEffect(() => {
    const timer = setTimeout(() => notice.set(undefined), SHOWN_MS);
    return () => clearTimeout(timer);
  }, [text]);
  return (
    <div role="status" class="notice">
      {text && <p>{text}</p>}
    </div>
  );
}
