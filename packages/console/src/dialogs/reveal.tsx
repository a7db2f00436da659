import type { VNode } from 'preact';
import { useEffect } from 'preact/hooks';
import { Copyable } from '../parts/copyable.js';
import { Store } from '../store.js';
import { Modal } from './modal.js';

/** A secret or a link that the server gives only once. */
export interface Revelation {
  title: string;
  label: string;
  value: string;
  advice: string;
}

export const revealed = new Store<Revelation | undefined>(undefined);

export function untilNothingIsRevealed(): Promise<void> {
  return new Promise((resolve) => {
    if (revealed.value) revealed.subscribe(() => revealed.value || resolve());
    else resolve();
  });
}

export function RevealDialog({ title, label, value, advice }: Revelation): VNode {
  useEffect(() => {
    const ask = (event: BeforeUnloadEvent): void => event.preventDefault();
    addEventListener('beforeunload', ask);
    return () => removeEventListener('beforeunload', ask);
  }, []);
  return (
    <Modal title={title}>
      <p>{advice} It is shown only this once.</p>
      <Copyable label={label} value={value} />
      <div class="row end">
        <button type="button" class="main" onClick={({ detail: clicks }) => clicks > 1 || revealed.set(undefined)}>
          I have saved it
        </button>
      </div>
    </Modal>
  );
}
