import type { VNode } from 'preact';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { Checkbox, SecretInput } from '../../forms/controls.js';
import { rawIn } from '../../forms/values.js';
import { EndsSessions, type UserProps } from './shared.js';

export function PasswordControls({ minLength }: { minLength: number }): VNode {
  return (
    <>
      <SecretInput label="Password" name="password" hint={`${minLength} characters or more.`} required />
      <Checkbox label="Temporary" name="temporary" hint="The user must replace it at their next sign-in." />
    </>
  );
}

export const passwordIn = (form: FormData): { password: string; temporary: boolean } => ({
  password: rawIn(form, 'password'),
  temporary: form.has('temporary'),
});

export function SetPassword({ user, send, capabilities }: UserProps): VNode {
  const set = (form: FormData): Promise<Outcome> =>
    send('PUT', '/password', { body: passwordIn(form) }).then(() => ({
      notice: `Set the password of ${user.username}.`,
    }));
  return (
    <Action label="Set password" run={set}>
      <EndsSessions user={user} />
      <PasswordControls minLength={capabilities.passwordMinLength} />
    </Action>
  );
}
