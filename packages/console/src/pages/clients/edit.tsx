import type { Client, ClientWithSecret } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { mistake } from '../../api/refusal.js';
import type { Send } from '../../api/request.js';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { Controls, changesIn, changesSoFar, type Field, isEmpty, NOTHING_CHANGED } from '../../forms/fields.js';
import { OwnerNote } from '../../parts/layout.js';
import { lockoutBy, secretOf, warningOfEdit } from './consequences.js';

export interface ClientProps {
  client: Client;
  send: Send;
}

interface EditProps extends ClientProps {
  what: string;
  label?: string;
  fields: Field<Client>[];
}

export function EditClient({ client, send, what, label = 'Edit', fields }: EditProps): VNode {
  async function save(form: FormData, force: boolean): Promise<Outcome> {
    const body = changesIn(form, fields, client);
    if (isEmpty(body)) return NOTHING_CHANGED;
    // The server would take the one that is sent, and drop the other.
    const { jwks, jwksUri } = { ...client, ...body };
    if (jwks && jwksUri) throw mistake('jwksUri', 'give the keys or their URL, not both');
    const saved = await send<ClientWithSecret>('PATCH', '', { body, force });
    return { notice: `Saved ${client.id}.`, reveal: secretOf(saved) };
  }
  return (
    <Action
      label={label}
      fullLabel={`Edit ${what}`}
      confirm="Save"
      warningFor={(form) => warningOfEdit(client, { ...client, ...changesSoFar(form, fields, client) })}
      lockout={lockoutBy(`keyturn clients update ${client.id}`)}
      run={save}
    >
      <OwnerNote owner={client.owner} />
      <Controls fields={fields} of={client} />
    </Action>
  );
}
