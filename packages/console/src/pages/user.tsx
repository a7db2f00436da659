import type { VNode } from 'preact';
import { admin, path, useAdmin } from '../admin.js';
import { Action, Alert, Field, pairTexts, Tags, when } from '../controls.js';
import { Listing, usePaged } from '../listing.js';
import { statusOf, type User } from './users.js';

interface Session extends Record<'id' | 'clientId' | 'createdAt' | 'refreshedAt', string> {
  scopes: string[];
  browser: string | null;
}

interface Props {
  user: User;
  /** Calls the admin API below this user's address, and loads the page again. */
  send(method: string, suffix: string, body?: object): Promise<void>;
}

function Account({ user, send }: Props): VNode {
  const { username, enabled } = user;
  const remove = (): Promise<void> => admin('DELETE', path`/users/${username}`).then(() => location.assign('#users'));
  return (
    <section>
      <p>
        {[user.email && (user.emailVerified ? user.email : `${user.email} (unverified)`), user.source, statusOf(user)]
          .filter(Boolean)
          .join(' · ')}
      </p>
      <div class="row">
        <Action
          label={enabled ? 'Disable' : 'Enable'}
          danger={enabled}
          run={() => send('PATCH', '', { enabled: !enabled })}
        >
          <p>{enabled ? `Every session and token of ${username} ends.` : `${username} can sign in again.`}</p>
        </Action>
        <Action label="Unlock" run={() => send('POST', '/unlock')}>
          <p>The failed attempts of {username} are forgotten.</p>
        </Action>
        {user.source === 'database' && (
          <Action label="Set password" run={({ password }) => send('PUT', '/password', { password })}>
            <Field label="New password" name="password" type="password" />
          </Action>
        )}
        {user.email && (
          <Action
            label={user.emailVerified ? 'Mark unverified' : 'Mark verified'}
            run={() => send('PATCH', '', { emailVerified: !user.emailVerified })}
          >
            <p>
              Apps are told whether {user.email} is known to belong to {username}. Some admit users by it.
            </p>
          </Action>
        )}
        {user.secondFactor && (
          <Action label="Reset second factor" danger run={() => send('DELETE', '/second-factor')}>
            <p>{username} signs in with the password alone again.</p>
          </Action>
        )}
        <Action label="Remove" danger run={remove}>
          <p>{username} is removed for good.</p>
        </Action>
      </div>
    </section>
  );
}

function Authorities({ user, send }: Props): VNode {
  return (
    <section>
      <h2>Roles</h2>
      <p>{user.authorities.length > 0 ? <Tags names={user.authorities} /> : 'None.'}</p>
      <div class="row">
        <Action label="Grant" run={({ role = '' }) => send('PUT', path`/authorities/${role}`)}>
          <Field label="Role" name="role" />
        </Action>
        {user.granted.length > 0 && (
          <Action label="Take away" danger run={({ role = '' }) => send('DELETE', path`/authorities/${role}`)}>
            <label>
              Role
              <select name="role">
                {user.granted.map((role) => (
                  <option key={role} value={role}>
                    {role}
                  </option>
                ))}
              </select>
            </label>
          </Action>
        )}
      </div>
    </section>
  );
}

function Attributes({ user, send }: Props): VNode {
  const texts = pairTexts(user.attributes);
  return (
    <section>
      <h2>Attributes</h2>
      <p>{texts.length > 0 ? <Tags names={texts} /> : 'None.'}</p>
      <div class="row">
        <Action
          label="Set attribute"
          run={({ key = '', value }) => send('PATCH', '', { attributes: { [key]: value } })}
        >
          <Field label="Key" name="key" />
          <Field label="Value" name="value" optional />
          <small>An empty value removes the attribute.</small>
        </Action>
      </div>
    </section>
  );
}

export function UserPage({ name }: { name: string }): VNode {
  const { data: user, error, reload } = useAdmin<User>(path`/users/${name}`);
  const sessions = usePaged<Session>('/sessions', { user: name });
  const send: Props['send'] = (method, suffix, body) =>
    admin(method, path`/users/${name}` + suffix, body)
      .then(reload)
      .then(sessions.reload);
  if (!user) return <Alert message={error} />;
  return (
    <>
      <h1>{user.username}</h1>
      <Account user={user} send={send} />
      <Authorities user={user} send={send} />
      <Attributes user={user} send={send} />
      <div class="row title">
        <h2>Sessions</h2>
        <Action label="End all" danger run={() => send('DELETE', '/sessions')}>
          <p>{user.username} is signed out everywhere.</p>
        </Action>
      </div>
      <Listing
        paged={sessions}
        columns={{
          Client: ({ clientId }) => clientId,
          Scopes: ({ scopes }) => <Tags names={scopes} />,
          Browser: ({ browser }) => browser ?? '',
          Began: ({ createdAt }) => when(createdAt),
          Refreshed: ({ refreshedAt }) => when(refreshedAt),
          '': ({ id, clientId, browser }) => (
            <div class="row end">
              <Action label="End" danger run={() => admin('DELETE', path`/sessions/${id}`).then(sessions.reload)}>
                <p>
                  This session of {clientId} ends, with its tokens.{browser && ' Its browser must sign in again.'}
                </p>
              </Action>
            </div>
          ),
        }}
      />
    </>
  );
}
