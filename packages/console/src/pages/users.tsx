import type { VNode } from 'preact';
import { admin, path } from '../admin.js';
import { Action, Field, type Fields, Tags, words } from '../controls.js';
import { Listing, usePaged } from '../listing.js';

export interface User extends Record<'enabled' | 'admin' | 'secondFactor', boolean> {
  emailVerified: boolean;
  id: string;
  username: string;
  email: string | null;
  source: string;
  authorities: string[];
  granted: string[];
  attributes: Record<string, string>;
}

export function statusOf(user: User): string {
  return [user.enabled ? 'enabled' : 'disabled', user.admin && 'administrator', user.secondFactor && 'second factor']
    .filter(Boolean)
    .join(', ');
}

export function Users(): VNode {
  const paged = usePaged<User>('/users');
  const add = ({ username, password, email, authorities }: Fields): Promise<void> =>
    admin('POST', '/users', { username, password, email: email || undefined, authorities: words(authorities) }).then(
      paged.reload,
    );
  return (
    <>
      <div class="row title">
        <h1>Users</h1>
        <Action label="Add user" run={add}>
          <Field label="Name" name="username" />
          <Field label="Password" name="password" type="password" />
          <Field label="E-mail address" name="email" type="email" optional />
          <Field label="Roles" name="authorities" optional />
        </Action>
      </div>
      <Listing
        paged={paged}
        search="Search by name or e-mail address"
        columns={{
          Name: ({ username }) => <a href={path`#users?name=${username}`}>{username}</a>,
          'E-mail': ({ email }) => email,
          Source: ({ source }) => source,
          Roles: ({ authorities }) => <Tags names={authorities} />,
          Status: statusOf,
        }}
      />
    </>
  );
}

export function Roles(): VNode {
  const paged = usePaged<{ name: string; description: string }>('/roles');
  return (
    <>
      <div class="row title">
        <h1>Roles</h1>
        <Action
          label="Add or describe"
          run={({ name = '', description }) => admin('PUT', path`/roles/${name}`, { description }).then(paged.reload)}
        >
          <Field label="Name" name="name" />
          <Field label="Description" name="description" optional />
        </Action>
      </div>
      <Listing
        paged={paged}
        search="Search by name"
        columns={{
          Name: ({ name }) => <code>{name}</code>,
          Description: ({ description }) => description,
          '': ({ name }) => (
            <div class="row end">
              <Action label="Remove" danger run={() => admin('DELETE', path`/roles/${name}`).then(paged.reload)}>
                <p>{name} is removed if nobody has it.</p>
              </Action>
            </div>
          ),
        }}
      />
    </>
  );
}
