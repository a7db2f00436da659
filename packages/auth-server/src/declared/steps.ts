import { formatDuration } from '@keyturn/service/duration';
import { type Client, hasKeys } from '../clients/client.js';
import { clientDifferences, voidedByClientChange } from '../clients/clients.js';
import type { Settings } from '../settings.js';
import { type Difference, differences, type Voided } from '../storage/differences.js';
import { userDifferences, voidedByUserChange } from '../users/changes.js';
import { BLANK_ROLE, type RoleFields } from '../users/roles.js';
import type { User } from '../users/user.js';
import type { Credentials } from './credentials.js';
import type { Declaration, Entry, Mistake } from './file.js';
import type { ClientEntry, RoleEntry, UserEntry } from './schema.js';
import { ownerOf, type Stored } from './stored.js';

/** With no `before` it adds, and with no `after` it removes. */
interface StepOf<Kind, Subject, Fields> {
  kind: Kind;
  name: string;
  before?: Subject | undefined;
  after?: Subject | undefined;
  entry?: Entry<Fields>;
}

export type ClientStep = StepOf<'client', Client, ClientEntry>;
export type RoleStep = StepOf<'role', RoleFields, RoleEntry>;
export type UserStep = StepOf<'user', User, UserEntry>;
export type Step = ClientStep | RoleStep | UserStep;

export interface PlanInput {
  file: Declaration;
  stored: Stored;
  hashes: Credentials['hashes'];
  settings: Pick<Settings, 'issuer' | 'console' | 'customGrants' | 'signIn' | 'mailUrl'>;
  isPruning: boolean;
  nowMs: number;
}

export interface Plan<Kind extends Step = Step> {
  steps: Kind[];
  mistakes: Mistake[];
  warnings: string[];
}

/** What apply did not make stays nobody's. What it made passes to a file that names its owner, and lists it. */
export function ownerAfter(
  file: Declaration,
  before: { owner: string | null } | undefined,
  first: string | null = ownerOf(file),
): string | null {
  if (!before) return first;
  return before.owner && (file.owner ?? before.owner);
}

export interface ChangeView {
  action: 'add' | 'change' | 'remove';
  kind: Step['kind'];
  name: string;
  fields: Difference[];
  voids: Voided;
}

const sourceOf = (name: string | undefined, hash: string | null | undefined): string | undefined =>
  name || hash ? `from ${name ?? 'its hash'}` : undefined;

function secretDifference({ before, after, entry }: ClientStep): Difference[] {
  if (!after?.secretHash || before?.secretHash === after.secretHash) return [];
  const { keepOld, secretEnv, secretFile, secretHash } = entry?.fields ?? {};
  const fate = keepOld ? `stays valid for ${formatDuration(keepOld)}` : 'is refused at once';
  const old = before && !hasKeys(before) ? `the present one, which ${fate}` : null;
  const now = hasKeys(after) ? null : (sourceOf(secretEnv ?? secretFile, secretHash) ?? 'one that nobody knows');
  return old === now ? [] : [{ field: 'secret', old, new: now }];
}

function effectOf(step: Step): Pick<ChangeView, 'fields' | 'voids'> {
  const removal = step.after ? 'nothing' : 'sessions';
  if (step.kind === 'role') return { fields: differences(step.before, step.after, BLANK_ROLE), voids: 'nothing' };
  if (step.kind === 'user') {
    const { before, after, entry } = step;
    const given = before ? undefined : entry?.fields;
    const password = sourceOf(given?.passwordEnv ?? given?.passwordFile, given?.passwordHash);
    const extras = { password, secondFactor: given?.secondFactor && true, invite: given?.invite };
    return {
      fields: [...userDifferences(before, after), ...differences(undefined, extras)],
      voids: before && after ? voidedByUserChange(before, after) : removal,
    };
  }
  const { before, after } = step;
  return {
    fields: [...clientDifferences(before, after), ...secretDifference(step)],
    voids: before && after ? voidedByClientChange(before, after) : removal,
  };
}

/** It has no secret or hash. */
export function changeView(step: Step): ChangeView {
  const { kind, name, before, after } = step;
  return { action: before ? (after ? 'change' : 'remove') : 'add', kind, name, ...effectOf(step) };
}

export const changesAnything = (step: Step): boolean => !step.before || !step.after || effectOf(step).fields.length > 0;
