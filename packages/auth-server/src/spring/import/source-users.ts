import { Scratch } from './scratch.js';

export interface SourceUser {
  username: string;
  nameKey: string;
  where: string;
  /** As it came. */
  password: string | null;
  enabled: 0 | 1;
  authorities: string[];
  email: string | null;
  firstName: string | null;
  lastName: string | null;
  /** Those that were asked for. Null for an empty cell. */
  attributes: Record<string, string | null>;
}

export interface SourceRole {
  name: string;
  description: string;
}

/** What the tables of authorities need of a user. */
export type Grantee = Pick<SourceUser, 'username' | 'where' | 'enabled' | 'authorities'> & { position: number };

interface UserRow extends Omit<SourceUser, 'password' | 'authorities' | 'attributes'> {
  attributes: string;
  password: string | Buffer | null;
  authorities: string;
}

const SCHEMA = `
  create table users (position integer primary key, nameKey text unique, sourceId text, username text, "where" text,
    password blob, enabled integer, authorities text, email text, firstName text, lastName text, attributes text);
  create unique index users_source_id on users (sourceId) where sourceId is not null;
  create table roles (position integer primary key, name text unique, description text);
  create table roleIds (sourceId text primary key, name text)`;

/** The source's users and roles while they are joined and checked. However many they are, they take the same memory. */
export class SourceUsers {
  readonly #scratch = new Scratch(SCHEMA);
  userCount = 0;
  disabledCount = 0;
  roleCount = 0;

  /** Only a slow hash, which Keyturn's database will hold too, is written as it is. */
  add(user: SourceUser, sourceId: string | null, isSlowHash: boolean): void {
    const { password } = user;
    this.#scratch.run(
      'insert into users values (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)',
      ++this.userCount,
      user.nameKey,
      sourceId,
      user.username,
      user.where,
      password === null || isSlowHash ? password : this.#scratch.seal(Buffer.from(password)),
      user.enabled,
      JSON.stringify(user.authorities),
      user.email,
      user.firstName,
      user.lastName,
      JSON.stringify(user.attributes),
    );
    if (!user.enabled) this.disabledCount++;
  }

  find(by: 'nameKey' | 'sourceId', value: string): Grantee | undefined {
    const [row] = this.#scratch.rows<Omit<Grantee, 'authorities'> & { authorities: string }>(
      `select position, username, "where", enabled, authorities from users where ${by} = ?`,
      value,
    );
    return row && { ...row, authorities: JSON.parse(row.authorities) };
  }

  setAuthorities({ position }: Grantee, authorities: readonly string[]): void {
    this.#scratch.run('update users set authorities = ? where position = ?', JSON.stringify(authorities), position);
  }

  hasRole(name: string): boolean {
    return this.#scratch.rows('select 1 from roles where name = ?', name).length > 0;
  }

  setRole({ name, description }: SourceRole): void {
    if (this.#scratch.run('update roles set description = ? where name = ?', description, name) === 0)
      this.#scratch.run('insert into roles values (?, ?, ?)', ++this.roleCount, name, description);
  }

  /** False if the id is taken. A role that nobody gets has no name. */
  addRoleId(sourceId: string, name: string | null): boolean {
    return this.#scratch.run('insert or ignore into roleIds values (?, ?)', sourceId, name) === 1;
  }

  roleNameOf(sourceId: string): string | null | undefined {
    return this.#scratch.rows<{ name: string | null }>('select name from roleIds where sourceId = ?', sourceId)[0]
      ?.name;
  }

  /** In the order of the index of names, so that each batch writes few pages of Keyturn's database. */
  *userBatches(size: number): Generator<SourceUser[]> {
    for (let after: string | undefined = ''; after !== undefined; ) {
      const rows: UserRow[] = this.#scratch.rows(
        `select username, nameKey, "where", password, enabled, authorities, email, firstName, lastName, attributes
         from users where nameKey > ? order by nameKey limit ?`,
        after,
        size,
      );
      if (rows.length > 0) yield rows.map((row) => this.#userOf(row));
      after = rows.at(-1)?.nameKey;
    }
  }

  #userOf(row: UserRow): SourceUser {
    const password = Buffer.isBuffer(row.password) ? this.#scratch.unseal(row.password).toString() : row.password;
    return { ...row, password, authorities: JSON.parse(row.authorities), attributes: JSON.parse(row.attributes) };
  }

  *roleBatches(size: number): Generator<SourceRole[]> {
    for (let after = 0; after < this.roleCount; after += size)
      yield this.#scratch.rows(
        'select name, description from roles where position > ? order by position limit ?',
        after,
        size,
      );
  }

  close(): void {
    this.#scratch.close();
  }
}
