import type { AuditEntry } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { PageHead } from '../parts/layout.js';
import { Listing } from '../parts/listing.js';
import { Search } from '../parts/search.js';
import { when } from '../parts/text.js';

const FILTERS = {
  search: 'Any text',
  event: 'Event',
  user: 'User',
  client: 'Client',
  session: 'Session id',
  address: 'Address',
};

const partsOf = (value: unknown): Map<string, unknown> => new Map(value instanceof Object ? Object.entries(value) : []);

function textOf(value: unknown): string {
  if (value === null || value === undefined || value === '') return 'none';
  if (Array.isArray(value)) return value.map(textOf).join(', ') || 'none';
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

function changeText(change: unknown): string {
  const parts = partsOf(change);
  if (parts.has('old') || parts.has('new')) return `${textOf(parts.get('old'))} → ${textOf(parts.get('new'))}`;
  return [...parts]
    .filter(([, items]) => !Array.isArray(items) || items.length > 0)
    .map(([verb, items]) => `${verb} ${textOf(items)}`)
    .join('; ');
}

function linesOf(detail: unknown): [name: string, text: string][] {
  const parts = partsOf(detail);
  const changes = partsOf(parts.get('changes'));
  // The names in `changed` add something only where no value is recorded, as for a password.
  const others = [...parts].filter(
    ([name]) => name !== 'changes' && !changes.has(name) && !(name === 'changed' && changes.size > 0),
  );
  return [
    ...[...changes].map(([name, change]): [string, string] => [name, changeText(change)]),
    ...others.map(([name, value]): [string, string] => [name, textOf(value)]),
  ];
}

export function Audit(): VNode {
  return (
    <>
      <PageHead title="Audit log" />
      <div class="card">
        <div class="fields">
          {Object.entries(FILTERS).map(([name, label]) => (
            <Search key={name} name={name} label={label} />
          ))}
        </div>
        <Listing<AuditEntry>
          url="/audit"
          filters={Object.keys(FILTERS)}
          columns={{
            When: ({ at }) => when(at, 'medium'),
            Event: ({ event }) => <code>{event}</code>,
            By: ({ actor, address }) => (
              <>
                {actor} <small>{address}</small>
              </>
            ),
            Subject: ({ subject }) => subject,
            Detail: ({ detail }) =>
              linesOf(detail).map(([name, text]) => (
                <small key={name}>
                  <b>{name}:</b> {text}
                </small>
              )),
          }}
        />
      </div>
    </>
  );
}
