import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import bcrypt from 'bcrypt';
import { beforeAll, expect, test } from 'vitest';
import { query } from '../../../e2e/support/databases.js';
import { SECRET, STRONG, WEAK } from '../../../e2e/support/old-hashes.js';
import { Site } from '../../../e2e/support/site.js';
import { describeOnPostgres, describeWith, SPRING_DATA, testScope } from '../../../e2e/support/suites.js';
import { openServices } from '../dist/assemble.js';
import { readClients } from '../dist/clients/clients.js';
import { readSettings } from '../dist/settings.js';
import { mayBar, tableMayBar } from '../dist/spring/import/barring.js';
import { parseColumnChoices } from '../dist/spring/import/column-choices.js';
import { withDatabaseTables } from '../dist/spring/import/databases.js';
import { fileTable } from '../dist/spring/import/files.js';
import { runImport } from '../dist/spring/import/run.js';
import { updateUser } from '../dist/users/changes.js';
import { userFromRow } from '../dist/users/rows.js';

const PW = bcrypt.hashSync('password', 4);
const ignore = () => {};

/** A new Keyturn, and ways to import into it that give the summary, the notes as one text, and what is stored. */
async function importer() {
  const site = await Site.create(testScope());
  const { store, passwords } = await openServices(await readSettings(site.env), { isCommand: true });
  site.scope.defer(() => store.db.destroy());
  const audited = { ...store, actor: 'test' };
  async function run(tables, options) {
    const defaults = { dryRun: false, notes: [], onEstimate: ignore, onProgress: ignore, onApplied: ignore };
    const summary = await runImport(audited, passwords, tables, { ...defaults, ...options });
    const users = (await store.db('users')).map(userFromRow);
    return {
      summary,
      notes: summary.notes.join('\n'),
      users: Object.fromEntries(users.map((user) => [user.username, user])),
      disabled: users.flatMap(({ username, enabled }) => (enabled ? [] : username)).sort(),
      clients: Object.fromEntries((await readClients(store.db)).map((client) => [client.id, client])),
    };
  }
  const files = (contents, options = {}) => {
    const choices = parseColumnChoices(options);
    const table = ([name, text]) => [name, fileTable(site.write(`${name}.csv`, text), name, choices)];
    return run(Object.fromEntries(Object.entries(contents).map(table)), {
      bareHash: options.bareHash,
      disablesMissing: options.disablesMissing,
    });
  };
  const database = (from, options) =>
    withDatabaseTables(
      { from, sql: {}, choices: parseColumnChoices({}), ignoredTables: [], ...options },
      (tables, notes) => run(tables, { notes }),
    );
  return { audited, passwords, files, database };
}

const imported = async (...args) => (await importer()).files(...args);
/** Users ada and bo, with these further columns and cells. */
const adaAndBo = (header, ada, bo) => `username,password,${header}\nada,${PW},${ada}\nbo,${PW},${bo}\n`;
const CLIENTS = 'client_id,client_secret,authorized_grant_types';

test.each([
  ['account_expired', 'f', 't'],
  ['isExpired', '', 'Y'],
  ['credentials_expired', '0', '1'],
  ['locked', '0', '9'],
  ['enabled', '1.0', '0.0'],
  ['is_deleted', '0', '-1'],
  ['deleted_at', 'NULL', '2024-05-01 10:00:00'],
  ['delete_time', '0000-00-00 00:00:00', '1714557600'],
  ['enabled', '\x01', '\\0'],
  ['enabled', "b'1'", '0x00'],
  ['lock_flag', '0', '9', { column: ['users.locked=lock_flag'] }],
  ['active', '0', '1', { column: ['users.disabled=active'] }],
  ['status', 'Trial', 'BANNED', { activeIf: ['users.status=ACTIVE,TRIAL'] }],
  ['enabled', '2', '1', { activeIf: ['users.enabled=2'] }],
  ['locked_until', '', '2030-01-01', { activeIf: ['users.locked_until='] }],
])('%s with %j and %j disables the second user, and the summary counts them', async (header, ada, bo, options) => {
  const { disabled, summary } = await imported({ users: adaAndBo(header, ada, bo) }, options);
  expect(disabled).toEqual(['bo']);
  expect(summary.disabledUsers).toBe(1);
});

test.each(
  `lock_flag DEL_FLAG status userStatus account_state is_banned blocked suspended_at expires_at valid_until
   end_date is_approved email_verified inactive frozen mfa_enabled totp_secret salt can_login archived
   acc_locked is_acc_lock mfa_secret_key totp_key password_reset_required must_change_password isdel userstate`.split(
    /\s+/,
  ),
)('the column %s may bar a user', (name) => expect(mayBar(name)).toBe(true));

test.each(
  `created_at last_login last_active_at activation_key reset_key reset_date reset_token_expiry lang_key image_url
   deleted_by phone model_id bank_name band delivery_address marital_status version`.split(/\s+/),
)('the column %s bars nobody', (name) => expect(mayBar(name)).toBe(false));

test.each([
  ['user_bans', true],
  ['locked_accounts', true],
  ['blacklist', true],
  ['shedlock', false],
  ['databasechangeloglock', false],
  ['order_status', false],
  ['user_address', false],
])('whether the table %s may bar a user: %s', (name, bars) => expect(tableMayBar(name)).toBe(bars));

test.each([
  [
    /lock_flag and del_flag may bar a user.*--ignore-column users.lock_flag/,
    adaAndBo('lock_flag,del_flag', '0,0', '9,0'),
  ],
  [/active may bar a user/, adaAndBo('enabled,active', '1,1', '1,0')],
  [/status may bar a user/, adaAndBo('status', 'A', 'B'), { attribute: ['status'] }],
  [/enabled may bar a user/, adaAndBo('enabled,ok', '1,1', '0,1'), { column: ['users.enabled=ok'] }],
  [/users.csv:3: enabled is neither.*--active-if/, adaAndBo('enabled', '1', '2')],
  [/users.csv:3: locked is neither/, adaAndBo('enabled,locked', '1,0', '0,J')],
  [/no column state, which an option names/, adaAndBo('note', '', ''), { ignoreColumn: ['users.state'] }],
  [/no column tenant, which was named for attributes.tenant/, adaAndBo('note', '', ''), { attribute: ['tenant'] }],
  [/users.locked is given two columns/, '', { column: ['users.locked=a', 'users.locked=b'] }],
  [/--active-if takes TABLE.COLUMN=VALUE/, '', { activeIf: ['status=A'] }],
  [/users.csv:2: the user name is a number that has lost/, `username,password\n1.38E+10,${PW}`],
  [/users.csv:2: .* may be two backslashes or an escaped one/, `username\tpassword\nCORP\\\\ada\t${PW}`],
  [
    /this is SQL/,
    "INSERT INTO users (id, username, password, enabled) VALUES (1, 'ada', 'x', 1);",
    { bareHash: 'plain' },
  ],
  [/this is SQL/, '--\n-- dump\n--\nCOPY public.users (username, password) FROM stdin;\nada\tx\n'],
  [/two encoders write 80 digits/, `username,password\nada,${'ab'.repeat(40)}`],
])('it stops, with %s', async (message, users, options) => {
  await expect(imported({ users }, options)).rejects.toThrow(message);
});

test('what was not read is named, unless it was ignored by name', async () => {
  const users = `Users of the shop\n${adaAndBo('phone,state,', '1,TX,x', '2,NY,')}`;
  const { notes, disabled } = await imported({ users }, { ignoreColumn: ['users.STATE'] });
  expect(notes).toMatch(/users.csv that were not read.*: phone$/m);
  expect(notes).toMatch(/above the header, at .*users.csv:2/);
  expect(notes).toMatch(/has no name, and was not read/);
  expect(disabled).toEqual([]);
});

test('a repeated header and a drawn line are no users', async () => {
  const users = 'username|password\n--------|--------\nada|a\nusername|password\nbo|b';
  expect(Object.keys((await imported({ users }, { bareHash: 'plain' })).users).sort()).toEqual(['ada', 'bo']);
});

test.each(['"{ROLE_A,ROLE_B}"', '"[""ROLE_A"", ""ROLE_B""]"', '"[ROLE_A, ROLE_B]"'])('the list %s', async (cell) => {
  const { users } = await imported({ users: adaAndBo('roles', cell, '{}') });
  expect(users.ada.authorities).toEqual(['ROLE_A', 'ROLE_B']);
  expect(users.bo.authorities).toEqual([]);
});

test('of a role’s name and code the operator chooses, and deleted roles and grants give nothing', async () => {
  const tables = {
    users: adaAndBo('id', '1', '2'),
    roles: 'id,role_name,role_key,deleted\n1,Shop manager,ROLE_MANAGER,0\n2,Root,ROLE_ROOT,1',
    userRoles: 'user_id,role_id,is_active\n1,1,1\n1,2,1\n2,1,0',
  };
  await expect(imported(tables)).rejects.toThrow(/role_name and role_key.*--column roles.name=/);
  const { users } = await imported(tables, { column: ['roles.name=role_key'] });
  expect(users.ada.authorities).toEqual(['ROLE_MANAGER']);
  expect(users.bo.authorities).toEqual([]);
  expect((await imported(tables, { column: ['roles.name=role_name'] })).notes).toMatch(/label.*: Shop manager/);
  const expiring = { ...tables, userRoles: 'user_id,role_id,expires_at\n1,1,2020-01-01' };
  await expect(imported(expiring, { column: ['roles.name=role_key'] })).rejects.toThrow(/expires_at may take a role/);
});

test('authorities are joined by id, with every digit of it', async () => {
  const row = (id, name) => `{"id": ${id}, "login": "${name}", "password": "${PW}"}`;
  const rows = [row('1234567890123456781', 'ada'), row('1234567890123456782', 'bo')];
  const authorities = 'user_id,authority_name\n1234567890123456782,ROLE_ADMIN';
  const { users } = await imported({ users: `[${rows}]`, authorities });
  expect(users.ada.authorities).toEqual([]);
  expect(users.bo.authorities).toEqual(['ROLE_ADMIN']);
  await expect(imported({ users: rows.join('\n'), authorities })).rejects.toThrow(/ids are missing or repeated/);
});

test('of two ids the operator chooses, where another table is joined by one', async () => {
  const users = adaAndBo('id,user_id', '1,2', '2,1');
  const tables = { users, authorities: 'user_id,authority\n2,ROLE_ADMIN' };
  await expect(imported(tables)).rejects.toThrow(/both id and user_id.*--column users.id=/);
  expect((await imported(tables, { column: ['users.id=user_id'] })).users.ada.authorities).toEqual(['ROLE_ADMIN']);
  expect((await imported({ users, authorities: 'username,authority\nbo,A' })).users.bo.authorities).toEqual(['A']);
  const roles = { users: adaAndBo('id', 1, 2), roles: 'id,role_id,name\n1,2,A', userRoles: 'user_id,role_id\n1,1' };
  await expect(imported(roles)).rejects.toThrow(/id and role_id\) could both be id/);
});

test('a client that is disabled in the source after its import is said to work still', async () => {
  const { files } = await importer();
  await files({ clients: `${CLIENTS},enabled\napp,${PW},password,1` });
  const { notes } = await files({ clients: `${CLIENTS},enabled\napp,${PW},password,0` });
  expect(notes).toMatch(/STILL WORK.*: app$/m);
  expect(notes).not.toMatch(/are disabled here/);
});

test('a catch-up names the users who have gone, and on request disables them until they are back', async () => {
  const { files } = await importer();
  const both = { users: adaAndBo('enabled', 1, 1) };
  const onlyAda = { users: `username,password\nada,${PW}` };
  expect((await files(both)).notes).not.toMatch(/no longer has/);
  const warned = await files(onlyAda);
  expect(warned.notes).toMatch(/CAN STILL SIGN IN.*: bo$/m);
  expect(warned.disabled).toEqual([]);
  expect((await files(onlyAda, { disablesMissing: true })).disabled).toEqual(['bo']);
  expect((await files(both)).disabled).toEqual([]);
});

test('it names clients that differ or have gone, and those that check_token tells less than Spring did', async () => {
  const { files } = await importer();
  const table = (...rows) => ({ clients: [`${CLIENTS},resource_ids`, ...rows].join('\n') });
  const same = `same,${PW},password,"orders,rs"`;
  const first = await files(table(same, `rs,${PW},password,rs`, 'batch,{noop}one,password,"rs,orders"'));
  expect(first.notes).toMatch(/At check_token.*--introspect.*: rs$/m);
  const { notes } = await files(table(same, 'batch,{noop}two,client_credentials,"orders,rs"'));
  expect(notes).toMatch(/DIFFER.*: batch \(secret, grants\)$/m);
  expect(notes).toMatch(/source does not have.*: rs$/m);
});

test('attributes and names follow the source, and leave what was set here', async () => {
  const { audited, files } = await importer();
  const header = 'first_name,tenant_id,dept';
  const options = { attribute: ['tenant=tenant_id', 'dept'] };
  const first = await files({ users: adaAndBo(header, 'Ada,north,7', 'Bo,south,') }, options);
  expect(first.users.ada.attributes).toEqual({ tenant: 'north', dept: '7' });
  expect(first.users.bo.attributes).toEqual({ tenant: 'south' });
  await updateUser(audited, first.users.bo.id, 'test', () => ({ attributes: { tenant: 'set here' } }));
  const changed = { users: adaAndBo(header, 'Adaline,west,', 'Bo,south,8') };
  const { users } = await files(changed, options);
  expect(users.ada).toMatchObject({ firstName: 'Adaline' });
  expect(users.ada.attributes).toEqual({ tenant: 'west' });
  expect(users.bo.attributes).toEqual({ tenant: 'set here', dept: '8' });
  expect((await files(changed)).summary.users).toEqual({ added: 0, updated: 0, unchanged: 2 });
});

test.each(['sha256', 'pbkdf2'])('a bare 80-digit %s hash checks its password', async (bareHash) => {
  const hash = [...STRONG, ...WEAK.map(([text]) => text)].find((text) => text.startsWith(`{${bareHash}}`));
  const { files, passwords } = await importer();
  const { users } = await files({ users: `username,password\nada,${hash.slice(-80)}` }, { bareHash });
  expect(await passwords.verify(users.ada.passwordHash, SECRET)).toBe(true);
  expect(await passwords.verify(users.ada.passwordHash, 'wrong')).toBe(false);
});

test('clients: no secret, no scope, a custom grant, a flag, and each kind of autoapprove', async () => {
  const row = (id, secret, scope, approve = '', enabled = 1) =>
    `${id},${secret},"password,sms","${scope}","${approve}",${enabled}`;
  const rows = [
    row('no-secret', 'NULL', 'read'),
    row('noop', '{noop}', 'read'),
    row('any', PW, '', 'read'),
    row('all', PW, 'read,write', 'write, read'),
    row('pattern', PW, 'read:a,read:b', 'read.*'),
    row('some', PW, 'read,write', 'read'),
    row('off', PW, 'read', 'false', 0),
  ];
  const { clients, notes } = await imported({ clients: [`${CLIENTS},scope,autoapprove,enabled`, ...rows].join('\n') });
  const those = (field, value) => Object.keys(clients).filter((id) => clients[id][field] === value);
  expect(notes).toMatch(/OPENS it.*keyturn clients disable ID.*: no-secret$/m);
  expect(notes).toMatch(/empty secret.*: noop$/m);
  expect(notes).toMatch(/autoapprove does not list all.*: any, some$/m);
  expect(notes).toMatch(/sms grant .* needs a hook/);
  expect(those('anyScope', true)).toEqual(['any']);
  expect(those('firstParty', true)).toEqual(['all', 'pattern']);
  expect(those('enabled', false)).toEqual(['off']);
  expect(clients.all.grants).toEqual(['password', 'sms']);
});

test.each(['30.000', '"43,200"', '4.32E+04'])('the lifetime %s has two readings, and is refused', async (cell) => {
  const clients = `${CLIENTS},access_token_validity\napp,${PW},password,${cell}`;
  await expect(imported({ clients })).rejects.toThrow(/in digits alone/);
});

describeOnPostgres('a live database', (database) => {
  const holding = async (sql) => {
    const from = await database.postgres.newDatabase();
    await query(from, sql);
    return from;
  };
  const users = `create table users as select 'ada' as username, '${PW}' as password;`;

  test('names every table that was not read, and stops at one that may bar a user', async () => {
    const from = await holding(`${users} create table user_roles as select 'ada' as username, 'ROLE_A' as role;
      create table user_bans (name text); create table orders (id int); create schema old; create table old.users (id int)`);
    const { database } = await importer();
    await expect(database(from)).rejects.toThrow(/user_bans may bar a user.*--ignore-table user_bans/);
    const result = await database(from, { ignoredTables: ['USER_BANS'] });
    expect(result.notes).toMatch(/^Tables that were not read: old.users, orders$/m);
    expect(result.users.ada.authorities).toEqual(['ROLE_A']);
  });

  test('of JHipster needs no option', async () => {
    const from =
      await holding(`create table jhi_user as select 1::bigint as id, 'ada' as login, '${PW}' as password_hash,
        true as activated, 'en' as lang_key, null as activation_key, null as reset_key, now() as reset_date;
      create table jhi_user_authority as select 1 as user_id, 'ROLE_USER' as authority_name;
      create table databasechangeloglock (locked boolean)`);
    expect((await (await importer()).database(from)).users.ada.authorities).toEqual(['ROLE_USER']);
  });

  describeWith(['spring-data'], 'with its users in another table', () => {
    test('says so', async () => {
      const from = await holding(readFileSync(join(SPRING_DATA, 'untidy/other-table.sql'), 'utf8'));
      const { notes } = await (await importer()).database(from);
      expect(notes).toMatch(/No users table was found/);
      expect(notes).toMatch(/not read: member/);
    });
  });
});

describeWith(['spring-data'], 'the untidy exports', () => {
  let read;
  beforeAll(() => {
    read = (name) => readFileSync(join(SPRING_DATA, 'untidy', name));
  });

  test.each(['expired-users.csv', 'bit-users.tsv'])('%s disables bo alone', async (name) => {
    expect((await imported({ users: read(name) })).disabled).toEqual(['bo']);
  });

  test('flags and a role’s code are asked for, and then read', async () => {
    const tables = {
      users: read('flag-users.csv'),
      roles: read('code-roles.csv'),
      userRoles: read('code-user-roles.csv'),
    };
    const column = ['users.locked=lock_flag', 'users.deleted=del_flag'];
    await expect(imported(tables)).rejects.toThrow(/lock_flag and del_flag/);
    await expect(imported(tables, { column })).rejects.toThrow(/role_name and role_code/);
    const { users, disabled } = await imported(tables, { column: [...column, 'roles.name=role_code'] });
    expect(disabled).toEqual(['bo', 'cy']);
    expect(users.ada.authorities).toEqual(['ROLE_MANAGER']);
  });

  test('JHipster’s layout and an app’s redirect URI just work', async () => {
    const { users, clients } = await imported({
      users: read('by-id-users.csv'),
      authorities: read('by-id-authorities.csv'),
      clients: read('app-scheme-clients.csv'),
    });
    expect(users.ada.authorities).toEqual(['ROLE_USER']);
    expect(clients.phone.redirectUris).toEqual(['shopapp://done']);
  });

  test.each([undefined, 'plain'])('data.sql is refused, with --bare-hash %s', async (bareHash) => {
    await expect(imported({ users: read('data.sql') }, { bareHash })).rejects.toThrow(/this is SQL.*--from/);
  });
});
