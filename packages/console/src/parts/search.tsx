import type { VNode } from 'preact';
import { useId, useLayoutEffect, useRef } from 'preact/hooks';
import { goTo, linkTo, route } from '../route.js';
import { useStore } from '../store.js';

const PAUSE_MS = 400;

function searchFor(name: string, text: string): void {
  const { section, query: current } = route.value;
  if (text === (current.get(name) ?? '')) return;
  const query = new URLSearchParams(current);
  query.delete('after');
  if (text) query.set(name, text);
  else query.delete(name);
  goTo(linkTo(section, query), { replace: true });
}

/** Keeps what is typed in the URL's parameter `name`, after a pause or Enter. */
export function Search({ name, label }: { name: string; label: string }): VNode {
  const wanted = useStore(route).query.get(name) ?? '';
  const input = useRef<HTMLInputElement>(null);
  const timer = useRef<number>(undefined);
  const id = useId();
  const search = (): void => {
    clearTimeout(timer.current);
    searchFor(name, input.current?.value.trim() ?? '');
  };
  useLayoutEffect(() => {
    if (input.current && input.current.value.trim() !== wanted) input.current.value = wanted;
    return () => clearTimeout(timer.current);
  }, [wanted]);
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <input
        ref={input}
        id={id}
        type="search"
        maxLength={255}
        onKeyDown={({ key }) => key === 'Enter' && search()}
        onInput={() => {
          clearTimeout(timer.current);
          timer.current = setTimeout(search, PAUSE_MS);
        }}
      />
    </div>
  );
}
