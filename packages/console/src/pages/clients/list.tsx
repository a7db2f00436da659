import type { Capabilities, Client } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { useAdmin } from '../../api/use-admin.js';
import { PageHead } from '../../parts/layout.js';
import { Listing } from '../../parts/listing.js';
import { Search } from '../../parts/search.js';
import { Badge, LoadFailure, Tags } from '../../parts/text.js';
import { clientLink } from '../../route.js';
import { AddClient } from './add.js';

export function ClientBadges({ client }: { client: Client }): VNode {
  return (
    <span class="tags">
      {client.enabled ? <Badge tone="good">enabled</Badge> : <Badge tone="bad">disabled</Badge>}
      {client.public && <Badge>public</Badge>}
      {client.pinned && <Badge>pinned</Badge>}
      {client.owner !== null && <Badge>declared</Badge>}
      {client.oldSecrets.length > 0 && <Badge>old secret</Badge>}
    </span>
  );
}

export function Clients(): VNode {
  const { data: capabilities, error } = useAdmin<Capabilities>('/capabilities');
  return (
    <>
      <PageHead title="Clients" actions={capabilities && <AddClient capabilities={capabilities} />} />
      <LoadFailure message={error} />
      <div class="card">
        <Search name="search" label="Search by id" />
        <Listing<Client>
          url="/clients"
          columns={{
            Client: ({ id, name }) => (
              <>
                <a href={clientLink(id)}>{id}</a> <small>{name}</small>
              </>
            ),
            Grants: ({ grants }) => <Tags names={grants} />,
            Scopes: ({ scopes, anyScope }) => (anyScope ? 'Any' : <Tags names={scopes} />),
            Audiences: ({ audiences }) => <Tags names={audiences} />,
            Status: (client) => <ClientBadges client={client} />,
          }}
        />
      </div>
    </>
  );
}
