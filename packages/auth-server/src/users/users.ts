import { conflict, invalid, notFound } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { Passwords } from '../passwords/passwords.js';
import { requireGoodPassword } from '../passwords/policy.js';
import { type AuditedStore, change } from '../storage/change.js';
import { deleteUser, insertUser, updateUser } from './changes.js';
import { attributeKey, attributeValue, authorityList, email, plainText, userAttributes, username } from './fields.js';
import { namedValues } from './named-values.js';
import { requireUser } from './queries.js';
import { DATABASE_SOURCE, type User } from './user.js';

const attributeChange = z.preprocess((value) => (value === '' ? null : value), attributeValue.nullable());

const editable = {
  email: email.nullable().optional(),
  emailVerified: z.boolean().optional(),
  firstName: plainText(255).nullable().optional(),
  lastName: plainText(255).nullable().optional(),
  attributes: namedValues(attributeKey, attributeChange)
    .optional()
    .describe('Merged into the stored ones. A value that is null or empty removes its attribute'),
  authorities: authorityList.optional(),
  enabled: z.boolean().optional(),
  admin: z.boolean().optional(),
};
export const userInput = z.strictObject({
  username,
  password: z.string().optional(),
  source: z.string().optional(),
  ...editable,
});
export const userPatch = z.strictObject(editable);

function definedFields({ attributes: changes, ...patch }: z.output<typeof userPatch>, before?: User): Partial<User> {
  const kept = changes && Object.entries({ ...before?.attributes, ...changes }).filter(([, value]) => value !== null);
  const attributes = kept && parsed(userAttributes, Object.fromEntries(kept), 'attributes');
  return Object.fromEntries(Object.entries({ ...patch, attributes }).filter(([, value]) => value !== undefined));
}

function requireAddressToVerify(patch: Partial<User>, before?: User): Partial<User> {
  if (patch.emailVerified && !{ ...before, ...patch }.email) throw invalid('The user has no e-mail address to verify');
  return patch;
}

/** What operators and users do to accounts. The commands and the admin API both call these. */
export class Users {
  constructor(
    private readonly passwords: Passwords,
    private readonly options: { passwordMinLength: number; sourceNames: readonly string[] },
  ) {}

  async #hash(password: string, name: string): Promise<string> {
    await requireGoodPassword(password, name, this.options.passwordMinLength);
    return this.passwords.hash(password);
  }

  /** `isSelfMade` keeps an old server's token for the same name from ever reaching this account. */
  async add(audited: AuditedStore, input: z.input<typeof userInput>, { isSelfMade = false } = {}): Promise<User> {
    const { username, password, source = DATABASE_SOURCE, ...rest } = parsed(userInput, input);
    const isLocal = source === DATABASE_SOURCE;
    if (!isLocal && !this.options.sourceNames.includes(source)) {
      throw invalid(`No sign-in source is named ${source}; signIn has: ${this.options.sourceNames.join(', ')}`);
    }
    if (isLocal !== (password !== undefined))
      throw invalid(isLocal ? 'A password is required' : `The password of a ${source} user is kept there, not here`);
    const passwordHash = password === undefined ? null : await this.#hash(password, username);
    return change(audited, (work) =>
      insertUser(work, {
        username,
        source,
        passwordHash,
        sessionsEndedAtMs: isSelfMade ? work.nowMs : null,
        ...requireAddressToVerify(definedFields(rest)),
      }),
    );
  }

  async update(audited: AuditedStore, name: string, patch: z.input<typeof userPatch>): Promise<User> {
    const event = patch.enabled === undefined ? 'user.updated' : patch.enabled ? 'user.enabled' : 'user.disabled';
    const changed = parsed(userPatch, patch);
    return updateUser(audited, (await requireUser(audited.db, name)).id, event, (user) =>
      requireAddressToVerify(definedFields(changed, user), user),
    );
  }

  async grant(audited: AuditedStore, name: string, authority: string): Promise<User> {
    return updateUser(audited, (await requireUser(audited.db, name)).id, 'user.granted', (user) =>
      definedFields(parsed(userPatch, { authorities: [...new Set([...user.authorities, authority])] })),
    );
  }

  async ungrant(audited: AuditedStore, name: string, authority: string): Promise<User> {
    return updateUser(audited, (await requireUser(audited.db, name)).id, 'user.ungranted', (user) => {
      if (!user.authorities.includes(authority))
        throw notFound(`${user.username} has not been granted ${authority} in Keyturn`);
      return definedFields({ authorities: user.authorities.filter((held) => held !== authority) });
    });
  }

  async setPassword(audited: AuditedStore, user: User, password: string): Promise<User> {
    if (user.source !== DATABASE_SOURCE)
      throw conflict(`The password of ${user.username} is kept in ${user.source}; change it there`);
    const passwordHash = await this.#hash(password, user.username);
    return updateUser(audited, user.id, 'user.password-changed', (_, { nowMs }) => ({
      passwordHash,
      passwordChangedAtMs: nowMs,
      demo: false,
    }));
  }

  async endSessions(audited: AuditedStore, name: string): Promise<User> {
    return updateUser(audited, (await requireUser(audited.db, name)).id, 'user.sessions-revoked', (_, { nowMs }) => ({
      sessionsEndedAtMs: nowMs,
    }));
  }

  remove(audited: AuditedStore, name: string): Promise<void> {
    return change(audited, async (work) => deleteUser(work, (await requireUser(work.db, name)).id));
  }
}
