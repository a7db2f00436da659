import type { Capabilities, Client } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { path, senderFor } from '../../api/request.js';
import { useAdmin } from '../../api/use-admin.js';
import { Action } from '../../dialogs/action.js';
import { Values } from '../../forms/fields.js';
import { Card, OwnerNote, PageHead } from '../../parts/layout.js';
import { LoadFailure } from '../../parts/text.js';
import { linkTo } from '../../route.js';
import { SessionsCard } from '../sessions.js';
import { isConsole, lockoutBy } from './consequences.js';
import { Credentials } from './credentials.js';
import { type ClientProps, EditClient } from './edit.js';
import { accessFields, FURTHER_FIELDS } from './fields.js';
import { ClientBadges } from './list.js';

function Ending({ client }: { client: Client }): VNode {
  return (
    <>
      <p>Every session of {client.id} ends, and its tokens are revoked.</p>
      {isConsole(client) && <p class="caution">This console signs in through it, so your own session ends too.</p>}
    </>
  );
}

function Switches({ client, send }: ClientProps): VNode {
  const { id, enabled, owner } = client;
  const verb = enabled ? 'Disable' : 'Enable';
  return (
    <>
      <Action
        label={verb}
        title={`${verb} ${id}`}
        danger={enabled}
        lockout={lockoutBy(`keyturn clients enable ${id}`)}
        run={(_, force) =>
          send('PATCH', '', { body: { enabled: !enabled }, force }).then(() => ({ notice: `${verb}d ${id}.` }))
        }
      >
        <OwnerNote owner={owner} />
        {enabled && <Ending client={client} />}
        <p>
          {enabled ? 'It gets no tokens until it is enabled.' : 'It can get tokens again. Its old sessions stay ended.'}
        </p>
      </Action>
      <Action
        label="Remove"
        title={`Remove ${id}`}
        danger
        lockout={lockoutBy('keyturn admin add NAME')}
        run={(_, force) =>
          send('DELETE', '', { force }).then(() => ({ notice: `Removed ${id}.`, goTo: linkTo('clients') }))
        }
      >
        <OwnerNote owner={owner} />
        <Ending client={client} />
        <p>Its settings and credentials are deleted for good.</p>
      </Action>
    </>
  );
}

export function ClientPage({ id }: { id: string }): VNode {
  const url = path`/clients/${id}`;
  const { data: client, version, error } = useAdmin<Client>(url);
  const { data: capabilities, error: otherError } = useAdmin<Capabilities>('/capabilities');
  if (!client || !capabilities)
    return (
      <>
        <PageHead title={id} />
        <LoadFailure message={error ?? otherError} />
      </>
    );
  const props = { client, send: senderFor(url, version) };
  const groups = { Access: accessFields(capabilities.grants, client.grants), ...FURTHER_FIELDS };
  const actions = (
    <>
      <a href={linkTo('audit', { client: id })}>History</a>
      <Switches {...props} />
    </>
  );
  return (
    <>
      <PageHead title={id} actions={actions}>
        <ClientBadges client={client} />
      </PageHead>
      <OwnerNote owner={client.owner} />
      {isConsole(client) && (
        <p class="caution">
          This console signs in through this client. A change to it can lock every administrator out.
        </p>
      )}
      <Credentials {...props} minLength={capabilities.clientSecretMinLength} />
      <div class="halves">
        {Object.entries(groups).map(([title, fields]) => (
          <Card
            key={title}
            title={title}
            actions={<EditClient {...props} what={title.toLowerCase()} fields={fields} />}
          >
            <Values fields={fields} of={client} />
          </Card>
        ))}
      </div>
      <SessionsCard of={{ client: client.id }} send={props.send}>
        <Ending client={client} />
      </SessionsCard>
    </>
  );
}
