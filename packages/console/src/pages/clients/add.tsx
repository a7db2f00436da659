import type { Capabilities, Client, ClientWithSecret } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { mistake } from '../../api/refusal.js';
import { admin } from '../../api/request.js';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { SecretInput, Select, TextInput } from '../../forms/controls.js';
import { Controls, changesIn } from '../../forms/fields.js';
import { rawIn, textIn } from '../../forms/values.js';
import { clientLink } from '../../route.js';
import { hasKeys, secretOf } from './consequences.js';
import { accessFields, FURTHER_FIELDS, KEY_FIELDS } from './fields.js';

const CREDENTIALS = [
  ['made', 'A new random secret'],
  ['given', 'A secret that I give'],
  ['keys', 'Public keys'],
  ['none', 'None: a public client'],
] as const;

const SUGGESTED: Partial<Client> = { grants: ['authorization_code', 'refresh_token'] };

function CredentialControls({ minLength }: { minLength: number }): VNode {
  const [kind, setKind] = useState('made');
  return (
    <>
      <Select label="Credentials" name="credentials" options={CREDENTIALS} onChoose={setKind} />
      {kind === 'given' && (
        <SecretInput label="Secret" name="secret" hint={`${minLength} characters or more.`} required />
      )}
      {kind === 'keys' && <Controls fields={KEY_FIELDS} of={{}} />}
    </>
  );
}

export function AddClient({ capabilities }: { capabilities: Capabilities }): VNode {
  const access = accessFields(capabilities.grants);
  async function add(form: FormData): Promise<Outcome> {
    const kind = textIn(form, 'credentials');
    const config = changesIn(form, [...access, ...KEY_FIELDS, ...Object.values(FURTHER_FIELDS).flat()], {});
    if (kind === 'keys' && !hasKeys(config)) throw mistake('jwks', 'give them, or their URL');
    const body = {
      ...config,
      id: textIn(form, 'id'),
      public: kind === 'none',
      secret: rawIn(form, 'secret') || undefined,
    };
    const client = await admin<ClientWithSecret>('POST', '/clients', { body });
    return { notice: `Added ${client.id}.`, reveal: secretOf(client), goTo: clientLink(client.id) };
  }
  return (
    <Action label="Add client" isMain run={add}>
      <TextInput label="Id" name="id" required />
      <CredentialControls minLength={capabilities.clientSecretMinLength} />
      <Controls fields={access} of={SUGGESTED} />
      {Object.entries(FURTHER_FIELDS).map(([title, fields]) => (
        <details key={title}>
          <summary>{title}</summary>
          <Controls fields={fields} of={{}} />
        </details>
      ))}
    </Action>
  );
}
