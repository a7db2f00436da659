import type { ComponentChildren, VNode } from 'preact';
import { useState } from 'preact/hooks';
import { type Loaded, type Page, useAdmin } from './admin.js';
import { Alert } from './controls.js';

type Columns<Item> = Record<string, (item: Item) => ComponentChildren>;

export function Table<Item>({ items, columns }: { items: readonly Item[]; columns: Columns<Item> }): VNode {
  if (items.length === 0) return <p>None.</p>;
  return (
    <table>
      <thead>
        <tr>
          {Object.keys(columns).map((name) => (
            <th key={name}>{name}</th>
          ))}
        </tr>
      </thead>
      <tbody>
        {items.map((item) => (
          <tr key={JSON.stringify(item)}>
            {Object.entries(columns).map(([name, cell]) => (
              <td key={name} data-label={name}>
                <div>{cell(item)}</div>
              </td>
            ))}
          </tr>
        ))}
      </tbody>
    </table>
  );
}

export interface Paged<Item> extends Loaded<Page<Item>> {
  /** The cursors of the pages before this one. */
  trail: string[];
  show(trail: string[], search?: string): void;
}

export function usePaged<Item>(url: string, filter: Record<string, string> = {}): Paged<Item> {
  const [view, setView] = useState({ trail: [] as string[], search: '' });
  const query = new URLSearchParams({ ...filter, limit: '25', after: view.trail.at(-1) ?? '', search: view.search });
  return {
    ...useAdmin<Page<Item>>(`${url}?${query}`),
    trail: view.trail,
    show: (trail, search = view.search) => setView({ trail, search }),
  };
}

export function Listing<Item>({
  paged,
  columns,
  search,
}: {
  paged: Paged<Item>;
  columns: Columns<Item>;
  search?: string;
}): VNode {
  const { data, error, trail, show } = paged;
  return (
    <section>
      {search && (
        <input
          type="search"
          aria-label={search}
          placeholder={search}
          onInput={(event) => show([], event.currentTarget.value)}
        />
      )}
      <Alert message={error} />
      {data && <Table items={data.items} columns={columns} />}
      {(trail.length > 0 || data?.next) && (
        <div class="row end">
          <button type="button" disabled={trail.length === 0} onClick={() => show(trail.slice(0, -1))}>
            Previous
          </button>
          <button type="button" disabled={!data?.next} onClick={() => show([...trail, data?.next ?? ''])}>
            Next
          </button>
        </div>
      )}
    </section>
  );
}
