import { decodeJwt } from 'jose';
import { beforeAll, describe, expect, test } from 'vitest';
import { appendAudit, auditRow } from '../packages/auth-server/dist/storage/audit.js';
import { atOnce, send } from './support/http.js';
import { HOUR, startWithClock } from './support/in-process.js';
import { until } from './support/processes.js';
import { DEMO_CLIENT, KEYTURN, PASSWORD, Site } from './support/site.js';
import { describeOnEachDatabase, describeOnPostgres, suiteScope, testScope } from './support/suites.js';

const linesOf = (text) =>
  text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));

describeOnEachDatabase('the audit log', (database) => {
  const scope = suiteScope();
  let site;
  let server;
  async function read(query) {
    await server.log.flush();
    return (await site.admin('GET', `/audit?${new URLSearchParams(query)}`)).body;
  }
  const events = async (query) => (await read(query)).items.map(({ event }) => event).sort();
  const last = async (query) => (await read(query)).items[0];

  beforeAll(async () => {
    site = await Site.create(scope, database);
    server = await startWithClock(site);
  });

  test('has what changed in a client, old and new, though all of its fields were sent', async () => {
    const [client] = await site.addClient({ claims: { kept: 'email' } });
    const { body } = await site.admin('GET', `/clients/${client}`);
    await site.admin('PATCH', `/clients/${client}`, body);
    expect(await events({ client })).toEqual(['client.added']);
    await site.admin('PATCH', `/clients/${client}`, {
      ...body,
      scopes: ['read', 'more'],
      accessTtl: '5m',
      claims: { kept: 'email', name: 'lastName' },
    });
    const { event, actor, detail } = await last({ client });
    expect(`${event} by ${actor}`).toBe('client.updated by user:super.admin');
    expect(detail).toEqual({
      changed: ['scopes', 'claims', 'accessTtlMs'],
      changes: {
        scopes: { added: ['more'], removed: ['write'] },
        accessTtl: { old: '15m', new: '5m' },
        'claims.name': { old: null, new: 'lastName' },
      },
    });
  });

  test('has the authority that was taken away, a role’s old text, and no password or secret', async () => {
    const [user] = await site.addUser({ authorities: ['KEPT', 'TAKEN'] });
    await site.admin('DELETE', `/users/${user}/authorities/TAKEN`);
    expect((await last({ user })).detail).toEqual({
      changed: ['authorities'],
      changes: { authorities: { added: [], removed: ['TAKEN'] } },
    });
    await site.admin('PUT', `/users/${user}/authorities/KEPT`);
    expect(await events({ user })).toEqual(['user.added', 'user.ungranted']);
    for (const description of ['Before', 'After']) await site.admin('PUT', '/roles/KEPT', { description });
    expect((await last({ event: 'role' })).detail).toEqual({
      changes: { description: { old: 'Before', new: 'After' } },
    });

    await site.admin('PUT', `/users/${user}/password`, { password: `${PASSWORD} staple` });
    const [client] = await site.addClient();
    const { secret } = (await site.admin('POST', `/clients/${client}/secret`, { keepOld: '1h' })).body;
    expect((await last({ client })).detail).toEqual({
      changed: ['secretHash'],
      oldSecretValidUntil: expect.any(String),
    });
    expect(JSON.stringify(await read({ limit: 1000 }))).not.toMatch(new RegExp(`\\$argon2|${PASSWORD}|${secret}`));
  });

  test('is searched by user, client, session and address, in any letter case', async () => {
    const auth = await site.addClient({ id: 'Same.[Name]*' });
    await site.addUser({ username: 'Same.[Name]*' });
    await site.addClient({ id: 'Same.[Name]*-2' });
    const user = await site.addUser({ username: 'Élodie Οδυσσεύς' });
    const { sid } = decodeJwt((await site.tokens(...user, { auth, localAddress: '127.0.0.9' })).access_token);
    await site.admin('DELETE', `/sessions/${sid}`);
    const signIn = ['session.started', 'sign-in.succeeded'];
    expect(await events({ user: 'éLODIE ΟΔΥΣΣΕΎΣ' })).toEqual(['session.revoked', ...signIn, 'user.added']);
    expect(await events({ user: 'élodie' })).toEqual([]);
    expect(await events({ user: 'same.[name]*' })).toEqual(['user.added']);
    expect(await events({ client: 'SAME.[NAME]*' })).toEqual(['client.added', 'session.revoked', ...signIn]);
    expect(await events({ session: sid.toUpperCase() })).toEqual(['session.revoked', 'session.started']);
    expect(await events({ address: '127.0.0.9' })).toEqual(signIn);
    expect(await events({ search: '0.0.9' })).toEqual(signIn);
    expect(await events({ search: 'ÉLODIE', event: 'USER' })).toEqual(['user.added']);
    expect(await events({ search: sid })).toHaveLength(2);
    await site.admin('PATCH', `/users/${encodeURIComponent(user[0])}`, { username: 'Renamed' });
    expect(await events({ user: 'renamed' })).toEqual(['user.updated']);
  });

  test('has a cursor that skips and repeats nothing, however late an entry is written', async () => {
    const { db, clock, now } = server.store;
    // As 0.1.0 wrote them.
    for (const atMs of [1, 2, 3]) await db('audit').insert(auditRow({ event: 'old', actor: 'test' }, now() - atMs));
    const seen = [];
    let isWriting = true;
    const following = (async () => {
      for (let after = '0'; ; ) {
        const wasWriting = isWriting;
        const { items, next, cursor } = await read({ order: 'asc', after, limit: 2 + 9 * Math.sign(seen.length) });
        seen.push(...items.map(({ id }) => id));
        after = cursor;
        if (next === null && !wasWriting) return;
      }
    })();
    await atOnce(4, async (writer) => {
      for (let round = 0; round < 15; round++) {
        const late = auditRow({ event: 'late', actor: 'test' }, now() - HOUR);
        await (writer === 0
          ? site.admin('PUT', `/roles/R${round}`, {})
          : db.transaction((trx) => appendAudit(trx, clock, [late])));
      }
    });
    isWriting = false;
    await following;
    expect(seen.toSorted()).toEqual((await db('audit').pluck('id')).sort());
    for (const order of ['asc', 'desc'])
      expect((await site.admin('GET', `/audit?order=${order}&after=yesterday`)).status).toBe(400);
  });
});

describeOnPostgres('audit events from two servers and a command', (database) => {
  test('each reach standard output once, and `audit --follow` in order, through a crash of the database', async () => {
    const site = await Site.create(testScope(), {
      ...database,
      env: { KEYTURN_AUDIT_TO_STDOUT: 'true', KEYTURN_LOG_LEVEL: 'silent' },
    });
    const servers = [await site.startAuth(), await site.startPeer()];
    const follower = site.scope.launch(process.execPath, [KEYTURN, 'audit', '--follow', '--json'], { env: site.env });
    await follower.ready(() => follower.stderr.includes('Following'));
    const start = /cursor (\d+)/.exec(follower.stderr)[1];
    await atOnce(6, (index) => site.tokens('john.doe', 'jwtpass', { url: servers[index % 2].url }));
    const printed = () => servers.flatMap(({ stdout }) => linesOf(stdout)).filter(({ msg }) => msg === 'audit');
    await until(() => printed().filter(({ event }) => event === 'session.started').length === 6, 'the sign-ins');
    await database.postgres.crash();
    await follower.ready(() => follower.stderr.includes('unavailable'));
    await database.postgres.start();
    await site.cli('users disable john.doe');
    await follower.ready(() => follower.stdout.includes('user.disabled'));
    await until(() => printed().some(({ event }) => event === 'user.disabled'), 'the command’s event');

    const all = await site.cli('audit --after 0 --limit 1000');
    expect(
      printed()
        .map(({ cursor }) => cursor)
        .sort(),
    ).toEqual(all.map(({ cursor }) => cursor));
    expect(linesOf(follower.stdout)).toEqual(all.filter(({ cursor }) => cursor > start));
  });
});

describe('a request’s log line', () => {
  test('names its client on both servers, granted or refused, and never an id that is no client’s', async () => {
    const site = await Site.running(testScope());
    const as = (id) => ({ headers: { 'x-request-id': id } });
    const tokens = await site.tokens('john.doe', 'jwtpass', as('granted'));
    await site.clientToken([DEMO_CLIENT[0], 'wrong'], as('refused'));
    await site.clientToken([DEMO_CLIENT[1], DEMO_CLIENT[0]], as('swapped'));
    await send(`${site.url}/oauth/authorize?client_id=keyturn-console`, as('page'));
    await send(`${site.url}/authenticate`, { json: { username: 'john.doe', password: 'jwtpass' }, ...as('login') });
    await site.api('/springjwt/cities', tokens, as('api'));
    await site.api('/springjwt/users', tokens, as('forbidden'));
    const named = () =>
      Object.fromEntries(
        [site.auth, site.resourceServer]
          .flatMap(({ stdout }) => linesOf(stdout))
          .map(({ requestId, clientId }) => [requestId, clientId ?? null]),
      );
    await expect.poll(named).toMatchObject({
      granted: DEMO_CLIENT[0],
      refused: DEMO_CLIENT[0],
      swapped: null,
      page: 'keyturn-console',
      login: 'demo-login',
      api: DEMO_CLIENT[0],
      forbidden: DEMO_CLIENT[0],
    });
    expect(site.auth.stdout).not.toContain('"msg":"audit"');
  });
});
