import type { ComponentChildren, VNode } from 'preact';
import { useId } from 'preact/hooks';

interface HeadedProps {
  title: string;
  actions?: ComponentChildren;
  children?: ComponentChildren;
}

/** `children` go beside the title. */
export function PageHead({ title, actions, children }: HeadedProps): VNode {
  return (
    <div class="row title head">
      <div class="row">
        <h1>{title}</h1>
        {children}
      </div>
      <div class="row">{actions}</div>
    </div>
  );
}

export function Card({ title, actions, children }: HeadedProps): VNode {
  const id = useId();
  return (
    <section class="card" aria-labelledby={id}>
      <div class="row title">
        <h2 id={id}>{title}</h2>
        <div class="row">{actions}</div>
      </div>
      {children}
    </section>
  );
}

export function OwnerNote({ owner }: { owner: string | null }): VNode | null {
  return owner === null ? null : (
    <p class="caution">
      This is declared in the file of <strong>{owner}</strong>. The next <code>keyturn apply</code> undoes edits to what
      that file declares, so make them there.
    </p>
  );
}
