import type { AddedUser, Capabilities } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { admin } from '../../api/request.js';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { asOptions, Checkbox, ListInput, Select, TextInput } from '../../forms/controls.js';
import { Controls, changesIn } from '../../forms/fields.js';
import { textIn } from '../../forms/values.js';
import { userLink } from '../../route.js';
import { DeliveryControl, linkOutcome } from './links.js';
import { PasswordControls, passwordIn } from './password.js';
import { rolesIn } from './role-names.js';
import { ATTRIBUTES, DETAIL_FIELDS } from './shared.js';

const WAYS = [
  ['password', 'A password that I set'],
  ['invitation', 'A password that they choose, by invitation'],
  ['source', 'Another sign-in source'],
] as const;

function SignInControls({ capabilities: { sources, mail, passwordMinLength } }: { capabilities: Capabilities }): VNode {
  const [way, setWay] = useState('password');
  const ways = WAYS.filter(([name]) => name !== 'source' || sources.length > 0);
  return (
    <>
      <Select label="Signs in with" name="way" options={ways} onChoose={setWay} />
      {way === 'password' && <PasswordControls minLength={passwordMinLength} />}
      {way === 'invitation' && <DeliveryControl canMail={mail} />}
      {way === 'source' && <Select label="Source" name="source" options={asOptions(sources)} />}
    </>
  );
}

function signInOf(form: FormData): object {
  if (form.has('source')) return { source: textIn(form, 'source') };
  return form.has('password') ? passwordIn(form) : { invite: true, handOver: form.has('handOver') };
}

async function add(form: FormData): Promise<Outcome> {
  const body = {
    username: textIn(form, 'username'),
    ...signInOf(form),
    ...changesIn(form, [...DETAIL_FIELDS, ATTRIBUTES], {}),
    emailVerified: form.has('emailVerified'),
    admin: form.has('admin'),
    granted: await rolesIn(form),
  };
  const { username, link, mailedTo } = await admin<AddedUser>('POST', '/users', { body });
  const invited = (link ?? mailedTo) ? linkOutcome('invitation', username, { link, mailedTo }) : undefined;
  return { notice: `Added ${username}. ${invited?.notice ?? ''}`, reveal: invited?.reveal, goTo: userLink(username) };
}

export function AddUser({ capabilities }: { capabilities: Capabilities }): VNode {
  return (
    <Action label="Add user" isMain run={add}>
      <TextInput label="User name" name="username" required />
      <SignInControls capabilities={capabilities} />
      <Controls fields={DETAIL_FIELDS} of={{}} />
      <Checkbox label="The address is verified" name="emailVerified" hint="You vouch that it is this user’s." />
      <ListInput label="Roles" name="granted" />
      <Controls fields={[ATTRIBUTES]} of={{}} />
      <Checkbox label="Administrator" name="admin" hint="Can change everything, here and in the admin API." />
    </Action>
  );
}
