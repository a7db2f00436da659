import type { VNode } from 'preact';
import { when } from '../controls.js';
import { Listing, usePaged } from '../listing.js';

interface Entry extends Record<'id' | 'at' | 'event' | 'actor', string> {
  subject: string | null;
  address: string | null;
  detail: Record<string, unknown> | null;
}

const describe = ([name, value]: [string, unknown]): string =>
  `${name}: ${Array.isArray(value) ? value.join(', ') : typeof value === 'object' ? JSON.stringify(value) : value}`;

export function Audit(): VNode {
  return (
    <>
      <h1>Audit log</h1>
      <Listing
        paged={usePaged<Entry>('/audit')}
        search="Search by event, actor or subject"
        columns={{
          When: ({ at }) => <time>{when(at)}</time>,
          Event: ({ event }) => <code>{event}</code>,
          By: ({ actor, address }) => (address ? `${actor} from ${address}` : actor),
          Subject: ({ subject }) => subject,
          Detail: ({ detail }) => (
            <small>
              {Object.entries(detail ?? {})
                .map(describe)
                .join('; ')}
            </small>
          ),
        }}
      />
    </>
  );
}
