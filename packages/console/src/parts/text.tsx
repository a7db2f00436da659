import type { ComponentChildren, VNode } from 'preact';
import { reloadAll } from '../api/use-admin.js';

export function when(iso: string | null, timeStyle: 'short' | 'medium' = 'short'): string {
  return iso ? new Date(iso).toLocaleString(undefined, { dateStyle: 'medium', timeStyle }) : '';
}

export const None = (): VNode => <span class="soft">None</span>;

export function LoadFailure({ message }: { message: string | undefined }): VNode | null {
  return message ? (
    <div role="alert" class="problem row title">
      <p>{message}</p>
      <button type="button" onClick={reloadAll}>
        Try again
      </button>
    </div>
  ) : null;
}

export function Tags({ names }: { names: readonly string[] }): VNode {
  if (names.length === 0) return <None />;
  return (
    <span class="tags">
      {names.map((name) => (
        <code key={name}>{name}</code>
      ))}
    </span>
  );
}

export function Badge({ tone, children }: { tone?: 'good' | 'bad'; children: ComponentChildren }): VNode {
  return <span class={`badge ${tone ?? ''}`}>{children}</span>;
}

export function Facts({ rows }: { rows: Record<string, ComponentChildren> }): VNode {
  return (
    <dl>
      {Object.entries(rows).map(([name, value]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd>{value ?? <None />}</dd>
        </div>
      ))}
    </dl>
  );
}
