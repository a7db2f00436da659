import { adminClients } from '../clients/built-in.js';
import { BLANK_ROLE } from '../users/roles.js';
import { planClients } from './plan-clients.js';
import { planUsers } from './plan-users.js';
import {
  type ClientStep,
  changesAnything,
  ownerAfter,
  type Plan,
  type PlanInput,
  type RoleStep,
  type Step,
  type UserStep,
} from './steps.js';

function declaredRoles({ file, stored }: PlanInput): RoleStep[] {
  return file.roles.map((entry) => {
    const before = stored.roles.get(entry.fields.name);
    const { name, description = (before ?? BLANK_ROLE).description } = entry.fields;
    return {
      kind: 'role',
      name,
      before,
      after: { description, owner: ownerAfter(file, before, entry.fields.owner) },
      entry,
    };
  });
}

/** Granting an authority makes its role. The plan lists it, so that a mistyped name shows. */
function grantedRoles({ file, stored }: PlanInput, users: readonly UserStep[]): RoleStep[] {
  const granted = users.flatMap(
    ({ before, after }) => after?.authorities.filter((name) => !before?.authorities.includes(name)) ?? [],
  );
  return [...new Set(granted)]
    .filter((name) => !stored.roles.has(name) && !file.roles.some(({ fields }) => fields.name === name))
    .map((name) => ({ kind: 'role', name, after: BLANK_ROLE }));
}

function* warningsOf({ kind, name, before, after }: Step): Generator<string> {
  if (before?.owner && after && before.owner !== after.owner)
    yield `The ${kind} ${name} is taken over from the owner ${before.owner}. If their file still has it, the two undo each other`;
  const namesIn = (subject: Step['after']): readonly string[] =>
    subject && 'authorities' in subject
      ? [...subject.authorities, ...('audiences' in subject ? [...subject.audiences, ...subject.scopes] : [])]
      : [];
  for (const value of namesIn(after).filter((found) => found.includes(',') && !namesIn(before).includes(found)))
    yield `The ${kind} ${name} gets "${value}" as one name. For several, write a list`;
}

/** A role stays while a user has it. */
function prunedRoles({ stored }: PlanInput, users: readonly UserStep[]): Pick<Plan<RoleStep>, 'steps' | 'warnings'> {
  const changed = new Set(users.map(({ before }) => before?.id));
  const isHeld = (name: string): boolean =>
    users.some(({ after }) => after?.authorities.includes(name)) ||
    (stored.holders.get(name) ?? []).some((id) => !changed.has(id));
  const names = [...stored.holders.keys()];
  return {
    steps: names
      .filter((name) => !isHeld(name))
      .map((name) => ({ kind: 'role', name, before: stored.roles.get(name) })),
    warnings: names.filter(isHeld).map((name) => `The role ${name} stays, since users still have it`),
  };
}

/** As `admin add` makes them. Only for a new administrator, so that one which was removed on purpose stays away. */
function clientsOfAdministrators({ file, stored, settings }: PlanInput, users: readonly UserStep[]): ClientStep[] {
  if (!users.some(({ before, after }) => after?.admin && !before?.admin)) return [];
  return adminClients(settings.issuer)
    .filter(({ id }) => !stored.clients.has(id) && !file.clients.some(({ fields }) => fields.id === id))
    .map((after) => ({ kind: 'client', name: after.id, after }));
}

/** What would make the database match the file, in the order in which it can be done. It reads and writes nothing. */
export function plan(input: PlanInput): Plan {
  const [clients, users] = [planClients(input), planUsers(input)];
  const pruned = prunedRoles(input, users.steps);
  const steps = [
    ...declaredRoles(input),
    ...grantedRoles(input, users.steps),
    ...clients.steps,
    ...clientsOfAdministrators(input, users.steps),
    ...users.steps,
    ...pruned.steps,
  ].filter(changesAnything);
  return {
    steps,
    mistakes: [...clients.mistakes, ...users.mistakes],
    warnings: [
      ...clients.warnings,
      ...users.warnings,
      ...pruned.warnings,
      ...steps.flatMap((step) => [...warningsOf(step)]),
    ],
  };
}
