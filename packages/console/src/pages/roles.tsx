import type { Role } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { mistake } from '../api/refusal.js';
import { admin, isDotSegment, path } from '../api/request.js';
import { Action } from '../dialogs/action.js';
import type { Outcome } from '../dialogs/task.js';
import { TextInput } from '../forms/controls.js';
import { NOTHING_CHANGED } from '../forms/fields.js';
import { textIn } from '../forms/values.js';
import { PageHead } from '../parts/layout.js';
import { Listing } from '../parts/listing.js';
import { Search } from '../parts/search.js';
import { roleExists } from './users/role-names.js';

async function add(form: FormData): Promise<Outcome> {
  const name = textIn(form, 'name');
  if (name === '' || isDotSegment(name)) throw mistake('name', 'cannot be empty, . or ..');
  if (await roleExists(name)) throw mistake('name', 'is already a role', name);
  await admin('PUT', path`/roles/${name}`, { body: { description: textIn(form, 'description') || undefined } });
  return { notice: `Added ${name}.` };
}

function RoleActions({ role: { name, description: before } }: { role: Role }): VNode {
  const url = path`/roles/${name}`;
  async function describe(form: FormData): Promise<Outcome> {
    const description = textIn(form, 'description');
    if (description === before.trim()) return NOTHING_CHANGED;
    await admin('PUT', url, { body: { description } });
    return { notice: `Saved ${name}.` };
  }
  return (
    <>
      <Action
        label="Describe"
        fullLabel={`Describe ${name}`}
        confirm="Save"
        warningFor={(form) => (before && !textIn(form, 'description') ? 'This erases the description.' : undefined)}
        run={describe}
      >
        <TextInput label="Description" name="description" value={before} />
      </Action>
      <Action
        label="Remove"
        fullLabel={`Remove ${name}`}
        danger
        run={() => admin('DELETE', url).then(() => ({ notice: `Removed ${name}.` }))}
      >
        <p>It is removed only if no user has been granted it, so no token is revoked.</p>
      </Action>
    </>
  );
}

export function Roles(): VNode {
  const addRole = (
    <Action label="Add role" isMain run={add}>
      <TextInput label="Name" name="name" required />
      <TextInput label="Description" name="description" />
    </Action>
  );
  return (
    <>
      <PageHead title="Roles" actions={addRole} />
      <div class="card">
        <Search name="search" label="Search by name" />
        <Listing<Role>
          url="/roles"
          columns={{ Name: ({ name }) => <code>{name}</code>, Description: ({ description }) => description }}
          actionsFor={(role) => <RoleActions role={role} />}
        />
      </div>
    </>
  );
}
