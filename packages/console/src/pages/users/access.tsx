import type { VNode } from 'preact';
import { mistake } from '../../api/refusal.js';
import { Action } from '../../dialogs/action.js';
import type { Outcome } from '../../dialogs/task.js';
import { Checkboxes, ListInput } from '../../forms/controls.js';
import { NOTHING_CHANGED } from '../../forms/fields.js';
import { Card, OwnerNote } from '../../parts/layout.js';
import { Facts, Tags } from '../../parts/text.js';
import { rolesIn } from './role-names.js';
import { DATABASE, lockoutBy, RevokesAccessTokens, type UserProps } from './shared.js';

// Roles go in the body. In a path, one that is named ".." would lead to the user instead.

function Grant({ user, send }: UserProps): VNode {
  async function grant(form: FormData): Promise<Outcome> {
    const added = (await rolesIn(form)).filter((name) => !user.granted.includes(name));
    if (added.length === 0) return NOTHING_CHANGED;
    await send('PATCH', '', { body: { granted: [...user.granted, ...added] } });
    return { notice: `Granted ${added.join(', ')} to ${user.username}.` };
  }
  return (
    <Action label="Grant" title="Grant roles" run={grant}>
      <OwnerNote owner={user.owner} />
      <ListInput label="Roles" name="granted" hint="Tokens have them from the next refresh on." required />
    </Action>
  );
}

function TakeAway({ user, send }: UserProps): VNode {
  async function takeAway(form: FormData): Promise<Outcome> {
    const taken = form.getAll('granted');
    if (taken.length === 0) throw mistake('granted', 'choose at least one');
    await send('PATCH', '', { body: { granted: user.granted.filter((name) => !taken.includes(name)) } });
    return { notice: `Took ${taken.join(', ')} from ${user.username}.` };
  }
  return (
    <Action label="Take away" title="Take roles away" danger run={takeAway}>
      <OwnerNote owner={user.owner} />
      <Checkboxes label="Roles" name="granted" options={user.granted} />
      <RevokesAccessTokens user={user} />
      {user.source !== DATABASE && <p>A role that {user.source} gives too stays, and revokes nothing.</p>}
    </Action>
  );
}

function Administrator({ user, send }: UserProps): VNode {
  const { username, admin } = user;
  const notice = `${username} is ${admin ? 'no longer' : 'now'} an administrator.`;
  return (
    <Action
      label={admin ? 'Demote' : 'Make administrator'}
      danger={admin}
      lockout={lockoutBy(user, 'keyturn admin add NAME')}
      run={(_, force) => send('PATCH', '', { body: { admin: !admin }, force }).then(() => ({ notice }))}
    >
      <OwnerNote owner={user.owner} />
      <p>
        {username} {admin ? 'can no longer use' : 'can change everything, in'} this console and the admin API.
      </p>
      {admin && <RevokesAccessTokens user={user} />}
    </Action>
  );
}

export function Access(props: UserProps): VNode {
  const { granted, authorities, source, admin } = props.user;
  const sourced = authorities.filter((name) => !granted.includes(name));
  return (
    <Card title="Access">
      <Facts
        rows={{
          Roles: <Tags names={granted} />,
          ...(sourced.length > 0 && { [`Roles from ${source}`]: <Tags names={sourced} /> }),
          Administrator: admin ? 'Yes' : 'No',
        }}
      />
      <div class="row below">
        <Grant {...props} />
        {granted.length > 0 && <TakeAway {...props} />}
        <Administrator {...props} />
      </div>
    </Card>
  );
}
