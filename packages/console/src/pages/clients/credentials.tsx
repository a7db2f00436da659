import type { Client, ClientWithSecret } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { SecretInput, Select, TextInput } from '../../forms/controls.js';
import { Values } from '../../forms/fields.js';
import { rawIn, textIn } from '../../forms/values.js';
import { Card } from '../../parts/layout.js';
import { when } from '../../parts/text.js';
import { hasKeys, secretOf } from './consequences.js';
import { type ClientProps, EditClient } from './edit.js';
import { KEY_FIELDS } from './fields.js';

const HANDOVERS = [
  ['overlap', 'Keeps working for a while'],
  ['none', 'Stops working at once'],
] as const;

function HandoverControls({ id }: { id: string }): VNode {
  const [handover, setHandover] = useState('overlap');
  return (
    <>
      <Select label="The present secret" name="handover" options={HANDOVERS} onChoose={setHandover} />
      {handover === 'overlap' ? (
        <TextInput label="For how long" name="keepOld" value="24h" hint="Such as 15m, 24h or 7d." required />
      ) : (
        <p class="caution">Every earlier secret stops too. {id} is refused until it has the new one.</p>
      )}
    </>
  );
}

function RotateSecret({ client, send, minLength }: ClientProps & { minLength: number }): VNode {
  async function rotate(form: FormData): Promise<Outcome> {
    const body = { secret: rawIn(form, 'secret') || undefined, keepOld: textIn(form, 'keepOld') || undefined };
    const rotated = await send<ClientWithSecret>('POST', '/secret', { body });
    return { notice: `Replaced the secret of ${client.id}.`, reveal: secretOf(rotated) };
  }
  return (
    <Action label="Rotate secret" run={rotate}>
      {client.owner !== null && (
        <p class="caution">
          If the file of <strong>{client.owner}</strong> names this secret, give its pipeline the new one. Until then{' '}
          <code>keyturn apply</code> refuses that file.
        </p>
      )}
      <p>Sessions and tokens go on.</p>
      <HandoverControls id={client.id} />
      <SecretInput
        label="New secret"
        name="secret"
        hint={`${minLength} characters or more, or empty for a random one.`}
      />
    </Action>
  );
}

function OldSecrets({ client }: { client: Client }): VNode {
  return (
    <ul>
      {client.oldSecrets.map(({ validUntil, lastUsedAt, lastUsedFrom }) => (
        <li key={validUntil}>
          An old secret works until {when(validUntil)}.{' '}
          {lastUsedAt
            ? `It was last used ${when(lastUsedAt)}${lastUsedFrom ? `, from ${lastUsedFrom}` : ''}.`
            : 'It has not been used since it was replaced.'}
        </li>
      ))}
    </ul>
  );
}

function RetireSecrets({ client, send }: ClientProps): VNode {
  const retire = (): Promise<Outcome> =>
    send('DELETE', '/old-secrets').then(() => ({ notice: `Retired the old secrets of ${client.id}.` }));
  return (
    <Action label="Retire old secrets" danger run={retire}>
      <p>Whoever still uses one is refused from now on. Sessions and tokens go on.</p>
      <OldSecrets client={client} />
    </Action>
  );
}

export function Credentials({ minLength, ...props }: ClientProps & { minLength: number }): VNode {
  const { client } = props;
  if (client.public)
    return (
      <Card title="Credentials">
        <p>None: a public client cannot keep a secret.</p>
      </Card>
    );
  const hasOldSecrets = client.oldSecrets.length > 0;
  const actions = (
    <>
      {!hasKeys(client) && <RotateSecret {...props} minLength={minLength} />}
      {hasOldSecrets && <RetireSecrets {...props} />}
      <EditClient {...props} what="keys" label="Edit keys" fields={KEY_FIELDS} />
    </>
  );
  return (
    <Card title="Credentials" actions={actions}>
      {hasKeys(client) ? <Values fields={KEY_FIELDS} of={client} /> : <p>A secret, of which only a hash is kept.</p>}
      {hasOldSecrets && <OldSecrets client={client} />}
    </Card>
  );
}
