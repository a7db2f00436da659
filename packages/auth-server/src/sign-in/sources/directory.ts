import { Problem } from '@keyturn/service/problem';
import type { Identity, SignInResult } from '../../embedding.js';

/** The names of one entry. Each of `ownNames` and `otherNames` leads to this entry and to no other. */
export interface PersonNames {
  /** From the attribute that names accounts. The first is a new account's name. */
  ownNames: readonly string[];
  /** Aliases under which their account may be stored, because the filter has that attribute first or it is all they have. */
  otherNames: readonly string[];
  /** Every name that the entry has, even one that another entry has too. */
  allNames: readonly string[];
}

export interface Person extends PersonNames {
  stableId: string | undefined;
}

export interface DirectoryIdentity extends Identity {
  names?: PersonNames;
  /** When the account expires. The chain judges it, since it knows whether the clock can be trusted. */
  expiresAtMs?: number | undefined;
}

export type DirectoryResult =
  Exclude<SignInResult, { outcome: 'accepted' }> | { outcome: 'accepted'; identity: DirectoryIdentity };

/** A source in which a person may have several names. `stableId` decides between entries with equal claims to one. */
export abstract class Directory {
  abstract readonly name: string;
  /** It is set up to take more than one kind of name. */
  abstract readonly hasAliases: boolean;
  abstract readonly lookUp?: (username: string, stableId?: string) => Promise<DirectoryResult>;
  abstract signIn(username: string, password: string, stableId?: string): Promise<DirectoryResult>;
  /** Whose name this is, as far as that can be told without a password. */
  abstract whose(username: string): Promise<Person | undefined>;
  /** For a name that it tries a password on without knowing whose it is: one form for all of its spellings. */
  abstract plainForm(username: string): string | undefined;
}

/** The source works, and what it says bars this user for a reason that they must be told. */
export class SourceRefusal extends Problem {
  constructor(code: 'invalid_request' | 'invalid_grant', message: string) {
    super('invalid', code, message);
  }
}
