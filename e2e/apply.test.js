import { existsSync } from 'node:fs';
import { hashSync } from 'bcrypt';
import { decodeJwt } from 'jose';
import { TOTP } from 'otpauth';
import { beforeAll, describe, expect, test } from 'vitest';
import { parse } from 'yaml';
import { findUser } from '../packages/auth-server/dist/users/queries.js';
import { enrol } from '../packages/auth-server/dist/users/second-factor.js';
import { TOTP_SECRET } from './fixtures/settings.js';
import { contentsOf } from './support/contents.js';
import { applying, job, SECRETS, summaryOf } from './support/declared.js';
import { outcome, send } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { PASSWORD, Site } from './support/site.js';
import { describeOnPostgres, suiteScope, testScope } from './support/suites.js';

const env = { JOB_SECRET: SECRETS[0], ROOT_PASSWORD: PASSWORD };
const person = (username, fields) => ({ username, passwordEnv: 'ROOT_PASSWORD', ...fields });

describe('apply, beside a server', () => {
  const scope = suiteScope();
  let site;
  const apply = (content, ...flags) => site.cli(applying(site, content, ...flags));
  const refusal = async (content, options) => {
    const { status, stderr } = await site.attempt(applying(site, content), options);
    return `${status} ${stderr.replaceAll(`${site.directory}/`, '')}`;
  };
  const isActive = async ({ access_token: token }) =>
    (await site.oauth('introspect', { token }, { auth: ['keyturn-api', 'demo-api-secret'] })).body.active;

  beforeAll(async () => {
    site = await Site.create(scope, { env, settings: { signInByEmail: true } });
    await startWithClock(site);
  });

  test('a dry run gives old and new values and what they void, and the real run does just that', async () => {
    await apply({
      clients: [job('narrowed'), job('widened')],
      users: [person('demoted', { authorities: ['A', 'B'] })],
    });
    const [narrowed, widened] = await Promise.all(
      ['narrowed', 'widened'].map(async (id) => (await site.clientToken([id, SECRETS[0]])).body),
    );
    const demoted = await site.tokens('demoted', PASSWORD);
    const file = {
      clients: [job('narrowed', { scopes: ['read'] }), job('widened', { accessTtl: '1h' })],
      users: [person('demoted', { authorities: ['A'] })],
    };
    expect((await site.attempt(applying(site, file, '--dry-run'))).stdout).toBe(
      [
        '~ client narrowed (voids its access tokens; sessions go on)',
        '    scopes: ["read","write"] → ["read"]',
        '~ client widened (voids no token)',
        '    accessTtl: "15m" → "1h"',
        '~ user demoted (voids their access tokens; sessions go on)',
        '    authorities: ["A","B"] → ["A"]',
        'A dry run: 3 changes to make.\n',
      ].join('\n'),
    );
    expect(await isActive(narrowed)).toBe(true);
    expect((await apply(file)).changes[0]).toEqual({
      action: 'change',
      kind: 'client',
      name: 'narrowed',
      fields: [{ field: 'scopes', old: ['read', 'write'], new: ['read'] }],
      voids: 'access tokens',
    });
    expect(await isActive(narrowed)).toBe(false);
    expect(await isActive(widened)).toBe(true);
    expect(await isActive(demoted)).toBe(false);
    expect(outcome(await site.refresh(demoted))).toBe('200');
  });

  test('it undoes what was granted by hand, but enables nothing and resets no password', async () => {
    const file = { clients: [job('drifted')], users: [person('drifter')] };
    await apply(file);
    await site.admin('PATCH', '/clients/drifted', { scopes: ['read', 'write', 'more'], enabled: false });
    await site.admin('PUT', '/users/drifter/password', { password: 'a password of their own' });
    await site.admin('PATCH', '/users/drifter', { admin: true, firstName: 'Kept' });
    // The first password may be long gone from the pipeline.
    const { changes, warnings } = await site.cli(applying(site, file), { env: { ROOT_PASSWORD: '' } });
    expect(changes.flatMap(({ fields }) => fields.map(({ field }) => field))).toEqual(['scopes', 'admin']);
    expect(warnings).toEqual([expect.stringContaining('drifted is disabled, and stays so')]);
    expect(outcome(await site.signIn('drifter', 'a password of their own'))).toBe('200');
  });

  test('--prune removes what this owner made, and nothing that was made by hand or from another file', async () => {
    await site.addClient({ id: 'adopted', secret: SECRETS[0] });
    await apply({ owner: 'others', clients: [job('theirs')] });
    await apply({
      owner: 'pruners',
      clients: [job('adopted'), job('made'), job('remade')],
      roles: [{ name: 'ROLE_MADE' }, { name: 'ROLE_HELD' }, { name: 'STANDARD_USER' }],
      users: [person('made', { authorities: ['ROLE_MADE'] })],
    });
    await site.admin('DELETE', '/clients/remade');
    await site.addClient({ id: 'remade' });
    await site.addUser({ authorities: ['ROLE_HELD'] });
    const tokens = await site.tokens('made', PASSWORD);
    const empty = { owner: 'pruners', clients: [] };
    expect(summaryOf(await apply(empty))).toEqual([]);
    const pruned = await apply(empty, '--prune');
    expect(summaryOf(pruned)).toEqual(['remove client made', 'remove user made', 'remove role ROLE_MADE']);
    expect(pruned.warnings).toEqual(['The role ROLE_HELD stays, since users still have it']);
    expect(outcome(await site.refresh(tokens))).toBe('400 invalid_grant');
  });

  test('every mistake is reported at once, with its line and column and no secret', async () => {
    const text = `clients:
  - id: one
    secret: hunter2-hunter2
    secretEnv: UNSET_SECRET
    grant: [client_credentials]
    scopes:
  - id: two
    public: true
    grants: [client_credentials, pasword]
    audiences: [orders]
  - { id: two, secretEnv: hunter2 }
  - { id: fine, secretEnv: JOB_SECRET }
  - { id: short, secretEnv: SHORT }
users:
  - { username: weak, passwordEnv: SHORT }
  - { username: none, email: n/a }
  - { username: twin, passwordEnv: ROOT_PASSWORD, email: JOHN.doe@example.org, emailVerified: true }
  - { username: 12345 }
`;
    expect((await refusal(text, { env: { SHORT: 'hunter2' } })).trimEnd().split('\n')).toEqual([
      '1 keyturn: Nothing was changed. The file has 14 mistakes:',
      expect.stringMatching(/^declared.yaml:3:13: .*secretEnv or secretFile$/),
      expect.stringMatching(/^declared.yaml:4:16: .*UNSET_SECRET is not set$/),
      expect.stringMatching(/^declared.yaml:5:5: .*Did you mean grants\?$/),
      expect.stringMatching(/^declared.yaml:6:5: .*scopes is empty/),
      expect.stringMatching(/^declared.yaml:9:13: .*public client cannot/),
      expect.stringMatching(/^declared.yaml:9:34: .*looks like password$/),
      expect.stringMatching(/^declared.yaml:11:11: .*already that of the entry at declared.yaml:7:5$/),
      expect.stringMatching(/^declared.yaml:11:27: .*The variable is not set$/),
      expect.stringMatching(/^declared.yaml:13:29: .*needs 16 characters/),
      expect.stringMatching(/^declared.yaml:15:36: .*needs 8 characters/),
      expect.stringMatching(/^declared.yaml:16:5: .*needs passwordEnv/),
      expect.stringMatching(/^declared.yaml:16:30: .*is not an e-mail address$/),
      expect.stringMatching(/^declared.yaml:17:58: .*verified address of another account$/),
      expect.stringMatching(/^declared.yaml:18:17: .*Put it in quotes$/),
    ]);
    expect(outcome(await site.admin('GET', '/clients/fine'))).toBe('404 not_found');
  });

  test('a refusal at the last step undoes the steps before it', async () => {
    const file = { clients: [job('undone')], users: [person('john.doe@example.org')] };
    expect(await refusal(file)).toMatch(/^1 .*declared.yaml:\d+:5: users.0 cannot be applied. The name .* is taken/s);
    expect(outcome(await site.admin('GET', '/clients/undone'))).toBe('404 not_found');
    expect((await site.admin('GET', '/audit?client=undone')).body.items).toEqual([]);
  });

  test('anchors, a closing --- and standard input are read, and slips that are valid get a warning', async () => {
    await apply({ owner: 'first', roles: [{ name: 'ROLE_SHARED' }] });
    const input = `owner: second
x-job: &job { secretByHand: true, grants: [client_credentials] }
clients: [{ <<: *job, id: piped, audiences: ['orders, billing'] }]
roles: [{ name: ROLE_SHARED }]
users: [{ username: piped, passwordHash: null, authorities: [ROLE_TYPO] }]
---
`;
    const planned = await site.cli('apply - --dry-run', { input });
    expect(summaryOf(planned)).toEqual([
      'change role ROLE_SHARED',
      'add role ROLE_TYPO',
      'add client piped',
      'add user piped',
    ]);
    expect(planned.warnings).toEqual([
      expect.stringContaining('Nobody knows the secret of piped'),
      expect.stringContaining('taken over from the owner first'),
      expect.stringContaining('"orders, billing" as one name'),
    ]);
    expect(await refusal('clients: []\n---\nroles: []')).toContain('declared.yaml:2:1: begins a second document');
  });

  test('an empty file is refused, so that it cannot prune everything', async () => {
    expect(await refusal('# rendered by a step that failed\n')).toMatch(/^1 .*has no clients, roles or users/);
  });

  test('a stranger who signed up under a name from the file is not given what it grants', async () => {
    const json = { username: 'squatter', email: 'squatter@example.org', password: PASSWORD };
    expect(outcome(await send(`${site.url}/api/user`, { json }))).toBe('201');
    expect(await refusal({ users: [person('squatter', { admin: true })] })).toMatch(/^1 .*someone who signed up/s);
  });

  test('a pipeline that is behind does not bring back a secret that an operator has replaced', async () => {
    const file = (secretEnv) => ({ clients: [job('leaked', { secretEnv, keepOld: '1h' })] });
    site.env.NEXT_SECRET = SECRETS[1];
    await site.addClient({ id: 'leaked', secret: SECRETS[0] });
    await apply(file('NEXT_SECRET'));
    expect((await apply(file('JOB_SECRET'), '--dry-run')).warnings).toEqual([
      expect.stringContaining('goes back to a secret'),
    ]);
    await site.admin('POST', '/clients/leaked/secret', { secret: SECRETS[2] });
    expect(await refusal(file('JOB_SECRET'))).toMatch(/^1 .*An operator has replaced this secret/s);
    expect(outcome(await site.clientToken(['leaked', SECRETS[2]]))).toBe('200');
    await site.admin('DELETE', '/clients/leaked');
    expect(await refusal(file('NEXT_SECRET'))).toMatch(/^1 .*An operator has replaced this secret/s);
  });

  test('a dry run refuses an address that its owner gives up only later in the file', async () => {
    const verified = (username, name) => ({ username, email: `${name}@example.org`, emailVerified: true });
    for (const name of ['one', 'two']) await site.addUser(verified(name, name));
    const users = [verified('one', 'two'), verified('two', 'three')];
    expect((await site.attempt(applying(site, { users }, '--dry-run'))).stderr).toContain('users.0.email is already');
    expect((await apply({ users: users.toReversed() })).changes).toHaveLength(2);
  });

  test('a secret’s file may be saved by any editor, and is found beside the file that names it', async () => {
    const saved = {
      unix: `${SECRETS[0]}\n`,
      notepad: `\ufeff${SECRETS[0]}\r\n`,
      powershell: Buffer.from(`\ufeff${SECRETS[0]}\r\n`, 'utf16le'),
    };
    for (const [name, content] of Object.entries(saved)) site.write(name, content);
    const command = applying(site, {
      clients: Object.keys(saved).map((id) => job(id, { secretEnv: undefined, secretFile: id })),
    });
    await Object.assign(new Site(), site, { directory: scope.directory() }).cli(command);
    for (const id of Object.keys(saved)) expect(outcome(await site.clientToken([id, SECRETS[0]])), id).toBe('200');
  });

  test('it invites a user once, and moves a client from its secret to keys and to another secret', async () => {
    const mailing = { env: { KEYTURN_MAIL_URL: 'smtp://127.0.0.1:2525', KEYTURN_MAIL_FROM: 'accounts@example.org' } };
    const users = [{ username: 'guest', email: 'guest@example.org', invite: true }];
    await site.addClient({ id: 'moving', secret: SECRETS[1] });
    const keyed = job('moving', { secretEnv: undefined, jwksUri: 'https://127.0.0.1/keys' });
    await site.cli(applying(site, { clients: [keyed], users }), mailing);
    expect(outcome(await site.clientToken(['moving', SECRETS[1]]))).toBe('401 invalid_client');
    expect(summaryOf(await site.cli(applying(site, { clients: [job('moving')], users }), mailing))).toEqual([
      'change client moving',
    ]);
    expect(outcome(await site.clientToken(['moving', SECRETS[0]]))).toBe('200');
    const { items } = (await site.admin('GET', '/audit?user=guest&event=user.link')).body;
    expect(items.map(({ detail }) => detail)).toEqual([{ purpose: 'invitation', mailed: true }]);
  });

  test('an id renames its user, who keeps their sessions', async () => {
    const [username] = await site.addUser();
    const tokens = await site.tokens(username, PASSWORD);
    await apply({ users: [{ id: decodeJwt(tokens.access_token).sub, username: 'renamed' }] });
    expect(decodeJwt((await site.refresh(tokens)).body.access_token).user_name).toBe('renamed');
  });
});

describe('apply, with no server', () => {
  const file = { clients: [job('nightly')], roles: [{ name: 'ROLE_CLERK' }], users: [person('root', { admin: true })] };

  test('a dry run makes no database, and a second run writes nothing at all', async () => {
    const site = await Site.create(testScope(), { env });
    const planned = await site.cli(applying(site, file, '--dry-run'));
    expect(existsSync(site.env.KEYTURN_DATA_DIR)).toBe(false);
    const { stdout } = await site.attempt(applying(site, file, '--json'));
    expect(JSON.parse(stdout).changes).toEqual(planned.changes);
    expect(summaryOf(planned)).toEqual([
      'add role ROLE_CLERK',
      'add client nightly',
      'add client keyturn-console',
      'add client keyturn-admin',
      'add user root',
    ]);
    const before = await contentsOf(site);
    expect(stdout + JSON.stringify(before)).not.toMatch(new RegExp(`${SECRETS[0]}|${PASSWORD}`));
    expect(stdout + JSON.stringify(before.audit)).not.toContain('$argon2');
    expect(summaryOf(await site.cli(applying(site, file, '--prune')))).toEqual([]);
    expect(await contentsOf(site)).toEqual(before);
    const { warnings } = await site.cli(applying(site, { users: [] }, '--prune', '--dry-run'));
    expect(warnings).toEqual([expect.stringContaining('leaves no administrator')]);
  });
});

describeOnPostgres('export', (database) => {
  test('with --users, it moves everyone to a new database with their ids, passwords and second factors', async () => {
    const source = await Site.create(testScope());
    const { store, vault } = await startWithClock(source);
    const csv = source.write(
      'users.csv',
      `username,email,password\nbcrypt,n/a,${hashSync('old-one', 4)}\nmd5,,{MD5}5f4dcc3b5aa765d61d8327deb882cf99`,
    );
    await source.cli(['import', 'spring', '--users', csv]);
    const odd = 'Zoë: "no" #\u202e\u00a0x';
    await source.addUser({
      username: odd,
      lastName: 'null',
      attributes: { on: '010' },
      email: 'zoe@example.org',
      emailVerified: true,
    });
    await source.addUser({ username: 'careful', admin: true });
    await source.addUser({ username: 'gone', enabled: false });
    await source.addUser({ username: 'new', temporary: true });
    await source.addUser({ username: 'invited', password: undefined, invite: true });
    const { codes } = await enrol(
      { ...store, actor: 'test' },
      vault,
      await findUser(store.db, 'careful'),
      TOTP_SECRET,
      0,
    );
    const auth = await source.addClient({ id: 'app', claims: { on: 'attributes.on' }, accessTtl: '90s' });
    await source.admin('PUT', '/roles/ROLE_ODD', { description: 'Two\nlines\u00a0' });

    await send(`${source.url}/api/user`, {
      json: { username: 'stranger', email: 'stranger@example.org', password: PASSWORD },
    });
    const imported = (await source.admin('GET', '/users/bcrypt')).body;
    expect((await source.admin('PATCH', '/users/bcrypt', imported)).body.email).toBe('n/a');

    const plain = (await source.attempt('export')).stdout;
    expect(Object.keys(parse(plain))).toEqual(['clients', 'roles']);
    expect(plain).not.toContain('$argon2');
    expect(summaryOf(await source.cli(applying(source, plain)))).toEqual([]);
    const { stdout: whole } = await source.attempt('export --users');
    expect(whole).not.toContain('\u202e');
    expect(summaryOf(await source.cli(applying(source, whole)))).toEqual([]);

    const target = await Site.create(testScope(), database);
    const { warnings } = await target.cli(applying(target, whole));
    expect(warnings).toContain('The demo user super.admin is left out, since their password is public');
    const real = (entries) =>
      entries
        .filter(({ demo }) => !demo)
        .map((entry) => JSON.stringify(entry))
        .sort();
    const [was, is] = [parse(whole), await target.cli('export --users')];
    for (const section of ['clients', 'roles', 'users']) expect(real(is[section]), section).toEqual(real(was[section]));

    expect(summaryOf(await target.cli(applying(target, { clients: [] }, '--prune')))).toEqual([]);
    expect((await target.attempt(applying(target, { users: [person('stranger', { admin: true })] }))).stderr).toContain(
      'someone who signed up',
    );

    await startWithClock(target, { demo: false });
    const signIn = async (name, password, form) => outcome(await target.signIn(name, password, { auth, form }));
    expect(await signIn('bcrypt', 'old-one')).toBe('200');
    expect(await signIn('md5', 'password')).toBe('200');
    expect(await signIn('gone', PASSWORD)).toBe('400 invalid_grant');
    expect(await signIn('new', PASSWORD)).toBe('400 password_change_required');
    expect(await signIn('careful', PASSWORD)).toBe('400 mfa_required');
    expect(await signIn('careful', PASSWORD, { otp: new TOTP({ secret: TOTP_SECRET }).generate() })).toBe('200');
    expect(await signIn('careful', PASSWORD, { otp: codes[0] })).toBe('200');
    expect(decodeJwt((await target.tokens(odd, PASSWORD, { auth })).access_token)).toMatchObject({
      sub: (await findUser(store.db, odd)).id,
      on: '010',
    });
  });
});
