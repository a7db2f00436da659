import assert from 'node:assert/strict';
import fc from 'fast-check';
import { decodeJwt } from 'jose';
import * as clients from '../../packages/auth-server/dist/clients/clients.js';
import { readKeys } from '../../packages/auth-server/dist/keys/rotation.js';
import { GRANTS } from '../../packages/auth-server/dist/oauth/grants/all.js';
import { revoke } from '../../packages/auth-server/dist/oauth/token-status.js';
import { beginBrowserSignIn } from '../../packages/auth-server/dist/sessions/browser-sign-ins.js';
import { revokeSession, signOutBrowser } from '../../packages/auth-server/dist/sessions/ending.js';
import { change } from '../../packages/auth-server/dist/storage/change.js';
import { sweep } from '../../packages/auth-server/dist/storage/sweep.js';
import { updateUser } from '../../packages/auth-server/dist/users/changes.js';
import { findUser } from '../../packages/auth-server/dist/users/queries.js';
import { DAY, HOUR, MINUTE } from '../support/in-process.js';
import { CLIENTS, cheapHash, clientFields, PASSWORD, USERS } from './world.js';

// A step is its arguments, a weight, and what it does to the world and to the model. To add one, add an entry to STEPS.

/** Keyturn promises nothing of a clock that stays wrong for longer. */
const LONGEST_FAULT_MS = 30 * MINUTE;
const NOTICE_MS = 7000;
/** As many as the key set's ETag names. */
const [MAX_RESTORES, MAX_REVOKED_KEYS] = [4, 16];

const server = fc.constantFrom(0, 1);
const user = fc.constantFrom(...USERS);
const client = fc.constantFrom('app', 'app', 'brief', 'opaque');
const browser = fc.constantFrom('left', 'right');
/** Counts back from the newest. */
const which = fc.constantFrom(0, 0, 0, 1, 1, 2, 3, 5, 8);
const pick = (list, back) => list.at(-1 - (back % list.length));

const isClockRight = (world, index) => Math.abs(world.servers[index].store.now() - world.trueMs) < 1000;
const timesAt = (world, index) => ({ trueMs: world.trueMs, serverMs: world.servers[index].store.now() });

function lifetimesOf(id, isShort) {
  const { accessTtlMs, refreshTtlMs, sessionTtlMs } = CLIENTS[id];
  const share = isShort ? 1 / 6 : 1;
  return { accessTtlMs: accessTtlMs * share, refreshTtlMs: refreshTtlMs * share, sessionTtlMs };
}

/** Gives the tokens, or the problem that the client is told of. */
async function grant(world, index, type, clientId, parameters, { address = 'app', adapt = (found) => found } = {}) {
  const services = world.servers[index];
  const found = services.clients.get(clientId);
  if (!found) return { problem: { status: 401, message: 'The client is unknown' } };
  try {
    const authorization = await GRANTS[type].authorize(services, { client: found, parameters, address });
    return { tokens: await services.issuer.issue(await adapt(authorization)) };
  } catch (problem) {
    if (problem.name !== 'Problem') throw problem;
    return { problem };
  }
}

/** A clock that is behind must not shorten a session by more than the time that no server could count. */
function noteRefreshToken({ model, world }, session, text) {
  const token = model.refreshTokenOf(text);
  const { refreshTtlMs, sessionTtlMs } = lifetimesOf(session.client, model.stored.shortened.has(session.client));
  const dueMs = Math.min(world.trueMs + refreshTtlMs, session.begunAtMs + sessionTtlMs);
  const isNew = session.tokens.every(({ generation }) => generation < token.generation);
  const row = model.stored.rows.get(session.id);
  if (token.generation >= row.generation) row.expiresAtMs = token.expiresAtMs;
  if (isNew) assert.ok(token.expiresAtMs > dueMs - model.lostMs - 5000, 'a session was cut short');
  session.tokens.push(token);
  return token;
}

async function signIn(context, { server, user, client, browser }) {
  const { model, world } = context;
  const adapt = async (authorization) => {
    if (!browser) return authorization;
    await beginBrowserSignIn(world.servers[server].store, browser, authorization.signIn.user);
    return { ...authorization, signIn: { ...authorization.signIn, browserId: browser } };
  };
  const { tokens, problem } = await grant(
    world,
    server,
    'password',
    client,
    { username: user, password: PASSWORD },
    {
      adapt,
      address: `address ${world.trueMs}`,
    },
  );
  const isDue = model.isAdmitted(user, client) && !(user === 'dora' && world.isDirectoryDown);
  assert.equal(tokens !== undefined, isDue, `signing in gave: ${problem?.message ?? 'tokens'}`);
  if (!tokens) return;
  const session = {
    id: decodeJwt(tokens.refresh_token).sid,
    user,
    client,
    browser,
    tokens: [],
    begunAtMs: world.trueMs,
  };
  model.sessions.push(session);
  model.stored.rows.set(session.id, { generation: 0 });
  session.held = noteRefreshToken(context, session, tokens.refresh_token);
  model.noteAccessToken(tokens, { user, client, browser, sessionId: session.id }, timesAt(world, server));
}

function outcomeOf({ tokens, problem }) {
  if (tokens) return 'tokens';
  if (problem.status === 503) return 'later';
  return problem.message.includes('already been used') ? 'ended' : 'refused';
}

/** Returns the new refresh token, if any. */
async function present(context, server, session, token) {
  const { model, world } = context;
  const outcomes = model.outcomesOfRefresh(session, token, {
    ...timesAt(world, server),
    isClockRight: isClockRight(world, server),
    isMisled: model.misled.has(server) && !isClockRight(world, server),
    isDirectoryDown: world.isDirectoryDown,
  });
  const answer = await grant(world, server, 'refresh_token', session.client, { refresh_token: token.text });
  const outcome = outcomeOf(answer);
  const said = `${outcome} (${answer.problem?.message ?? 'ok'})`;
  assert.ok(outcomes.has(outcome), `a refresh gave ${said}, not ${[...outcomes].join(' or ')}`);
  model.noteRefresh(session, token, outcome, answer.problem?.message.includes('sign-in source'));
  if (!answer.tokens) return undefined;
  const { user, client, browser, id: sessionId } = session;
  model.noteAccessToken(answer.tokens, { user, client, browser, sessionId }, timesAt(world, server));
  const { refresh_token: text } = answer.tokens;
  return text === token.text ? token : noteRefreshToken(context, session, text);
}

const onSession =
  (run) =>
  (context, { which, ...rest }) =>
    context.model.sessions.length > 0 && run(context, pick(context.model.sessions, which), rest);

async function refresh(context, session, { server }) {
  const next = await present(context, server, session, session.held);
  if (next) Object.assign(session, { previous: session.held, held: next });
}

async function revokeByClient(services, clientId, token) {
  const found = services.clients.get(clientId);
  if (found) await revoke(services, { client: found, parameters: { token }, address: 'app' });
  return found !== undefined;
}

/** What an operator can do to a user or a client. Each takes a server's or a command's parts. */
const CHANGES = {
  async 'revoke the sessions of a user'({ model }, { users }, audited, { user }) {
    await users.endSessions(audited, user);
    model.endSessions((session) => session.user === user);
  },
  async 'disable a user'({ model }, { users }, audited, { user }) {
    await users.update(audited, user, { enabled: false });
    model.stored.disabled.add(user);
    model.endSessions((session) => session.user === user);
  },
  async 'set a password'({ model }, _services, audited, { user }) {
    if (user === 'dora') return;
    const passwordHash = await cheapHash();
    await updateUser(audited, (await findUser(audited.db, user)).id, 'user.password-changed', () => ({ passwordHash }));
    model.endSessions((session) => session.user === user);
  },
  async 'take an authority away'({ model }, { users }, audited, { user }) {
    await users.grant(audited, user, 'EXTRA');
    await users.ungrant(audited, user, 'EXTRA');
    model.revokeTokens((token) => token.user === user);
  },
  async 'revoke the sessions of a client'({ model }, _services, audited, { client }) {
    await clients.endClientSessions(audited, client);
    model.endClient(client);
  },
  async 'disable a client'({ model }, _services, audited, { client }) {
    await clients.updateClient(audited, client, { enabled: false });
    model.stored.disabled.add(client);
    model.endClient(client);
  },
  async 'remove a client and add it again'({ model }, _services, audited, { client }) {
    await clients.removeClient(audited, client);
    await change(audited, (work) => clients.insertClient(work, clientFields(client)));
    model.stored.disabled.delete(client);
    model.stored.shortened.delete(client);
    model.endClient(client);
  },
  async 'take a scope away'({ model }, _services, audited, { client }) {
    for (const scopes of [
      ['read', 'write', 'extra'],
      ['read', 'write'],
    ])
      await clients.updateClient(audited, client, { scopes });
    model.revokeTokens((token) => token.client === client);
  },
  async 'sign a browser out'({ model }, _services, audited, { browser }) {
    await signOutBrowser(audited, { browserId: browser }, { isGenuine: true });
    model.endSessions((session) => session.browser === browser);
  },
  async 'revoke a session by its id'({ model }, _services, audited, { which }) {
    const session = model.sessions.length > 0 && pick(model.sessions, which);
    if (!session) return;
    const isDone = await revokeSession(audited, { id: session.id }).then(
      () => true,
      (problem) => assert.equal(problem.status, 404),
    );
    const isOver =
      model.stored.endedSessions.has(session.id) || session.tokens.every((token) => token.expiresAtMs < audited.now());
    assert.ok(isDone || isOver || session.isDoubtful, 'a live session could not be revoked');
    if (isDone) model.endSessions((found) => found === session);
  },
};
const someChange = fc.record({ kind: fc.constantFrom(...Object.keys(CHANGES)), user, client, browser, which });

const applyChange = (context, services, { kind, ...target }) =>
  CHANGES[kind](context, services, { ...services.store, actor: 'operator' }, target);

function mendClocks({ model, world }) {
  world.errors = {};
  if (model.faultSinceMs !== undefined) model.lastFaultMs = world.trueMs;
  model.faultSinceMs = undefined;
}

/** Call before time passes. */
function limitFault(context, ms) {
  const { faultSinceMs } = context.model;
  if (faultSinceMs !== undefined && context.world.trueMs + ms - faultSinceMs > LONGEST_FAULT_MS) mendClocks(context);
}

function noteStart({ model, world }, ...indexes) {
  for (const index of indexes) model.misled[isClockRight(world, index) ? 'delete' : 'add'](index);
}

async function wait(context, ms) {
  const { model, world } = context;
  limitFault(context, ms);
  // The servers must see a clock that has just been moved before a long wait is skipped.
  const firstMs = model.wasFaultWithin(NOTICE_MS, world.trueMs) ? Math.min(ms, NOTICE_MS) : 0;
  await world.wait(firstMs);
  await world.wait(ms - firstMs);
  model.stored.uptime.ms += ms;
}

const STEPS = {
  'sign in': [10, { server, user, client, browser: fc.constantFrom(undefined, undefined, 'left', 'right') }, signIn],
  'get a client token': [
    1,
    { server, client },
    async ({ model, world }, { server, client }) => {
      const { tokens, problem } = await grant(world, server, 'client_credentials', client, {});
      assert.equal(tokens !== undefined, model.isAdmitted(client), problem?.message);
      if (tokens) model.noteAccessToken(tokens, { client }, timesAt(world, server));
    },
  ],
  refresh: [20, { server, which }, onSession(refresh)],
  'lose an answer': [
    7,
    { server, which },
    onSession((context, session, { server }) => present(context, server, session, session.held)),
  ],
  'retry with the previous token': [
    5,
    { server, which },
    onSession(
      (context, session, { server }) => session.previous && present(context, server, session, session.previous),
    ),
  ],
  'replay an old token': [
    1,
    { server, which, age: which },
    onSession((context, session, { server, age }) => present(context, server, session, pick(session.tokens, age))),
  ],
  'revoke a refresh token': [
    2,
    { server, which },
    onSession(async ({ model, world }, session, { server }) => {
      const { held } = session;
      const services = world.servers[server];
      // A token whose key is gone can no longer be told from a forgery.
      if (!services.keys.ring.verifiers.has(held.kid)) return;
      if (await revokeByClient(services, session.client, held.text)) model.endSessions((found) => found === session);
    }),
  ],
  'revoke an access token': [
    2,
    { server, which },
    async ({ model, world }, { server, which }) => {
      const token = model.tokens.length > 0 && pick(model.tokens, which);
      const services = world.servers[server];
      if (!token || !(await revokeByClient(services, token.client, token.text))) return;
      token.isDoubtful = true;
      if (token.isOpaque ? !token.isLost : services.keys.ring.verifiers.has(token.kid))
        model.revokeTokens((found) => found === token);
    },
  ],
  change: [
    7,
    { server, what: someChange },
    (context, { server, what }) => applyChange(context, context.world.servers[server], what),
  ],
  'change the lifetimes': [
    1,
    { server, client, isShort: fc.boolean() },
    async ({ model, world }, { server, client, isShort }) => {
      await clients.updateClient(world.operator(server), client, lifetimesOf(client, isShort));
      model.stored.shortened[isShort ? 'add' : 'delete'](client);
    },
  ],
  'enable everyone': [
    5,
    { server },
    async ({ model, world }, { server }) => {
      for (const name of model.stored.disabled) {
        if (name in CLIENTS) await clients.updateClient(world.operator(server), name, { enabled: true });
        else await world.servers[server].users.update(world.operator(server), name, { enabled: true });
      }
      model.stored.disabled.clear();
    },
  ],
  'rotate the keys': [
    1,
    { server, now: fc.boolean() },
    ({ world }, { server, now }) => world.servers[server].rotator.rotate(world.operator(server), { now }),
  ],
  'revoke a key': [
    1,
    {
      server,
      use: fc.constantFrom('access', 'access', 'refresh'),
      state: fc.constantFrom('active', 'next', 'retired'),
    },
    async ({ model, world }, { server, use, state }) => {
      const audited = world.operator(server);
      const key = (await readKeys(audited.db)).find((found) => found.use === use && found.state === state);
      if (!key || model.revokedKids.size === MAX_REVOKED_KEYS) return;
      await world.servers[server].rotator.revoke(audited, key.kid);
      model.revokedKids.add(key.kid);
    },
  ],
  'guess a password': [
    1,
    { server },
    async ({ model, world }, { server }) => {
      const attempt = (password) => grant(world, server, 'password', 'api', { username: 'tom', password });
      const { blockedAt, uptime } = model.stored;
      const [leastMs, mostMs] = blockedAt ? model.since(blockedAt) : [Infinity, Infinity];
      const isBlocked = (await attempt(PASSWORD)).problem?.status === 429;
      assert.ok(isBlocked ? leastMs < 5000 : mostMs >= 5000 || model.lostMs > 0, 'a throttle did not last its time');
      if (isBlocked) return;
      await attempt('wrong');
      model.stored.blockedAt = { ...uptime };
    },
  ],
  sweep: [4, { server }, ({ world }, { server }) => sweep(world.servers[server].store, world.settings)],
  wait: [
    7,
    { ms: fc.constantFrom(1000, 2000, 2000, 6000, 13_000, 2 * MINUTE, 10 * MINUTE, 50 * MINUTE, 3 * HOUR, 30 * HOUR) },
    (context, { ms }) => wait(context, ms),
  ],
  restart: [
    1,
    { server, isClean: fc.boolean() },
    async (context, { server, isClean }) => {
      const { model, world } = context;
      const stoppedAtMs = world.servers[server].store.now();
      await world.stop(server, { isClean });
      await world.start(server);
      noteStart(context, server);
      // A pause after a clean stop counts, and only the time of day can measure it.
      if (isClean) model.stored.uptime.slackMs += Math.max(0, world.servers[server].store.now() - stoppedAtMs);
    },
  ],
  'kill both servers': [
    1,
    { ms: fc.constantFrom(3000, MINUTE, 2 * HOUR) },
    async (context, { ms }) => {
      const { model, world } = context;
      await world.stopAll();
      limitFault(context, ms);
      world.trueMs += ms;
      model.noteOutage(ms);
      await world.startAll();
      noteStart(context, 0, 1);
    },
  ],
  'move a clock': [
    3,
    {
      clock: fc.constantFrom('server 0', 'server 0', 'server 1', 'database', 'database', 'guard 0', 'guard 1'),
      ms: fc.constantFrom(15_000, -15_000, 2 * HOUR, 2 * HOUR, -2 * HOUR, 40 * DAY, -40 * DAY),
      forMs: fc.constantFrom(0, 2000, 7000),
    },
    async (context, { clock, ms, forMs }) => {
      context.world.errors[clock] = ms;
      context.model.faultSinceMs ??= context.world.trueMs;
      await wait(context, forMs);
    },
  ],
  'mend the clocks': [2, {}, mendClocks],
  'switch the directory': [
    2,
    { isDown: fc.boolean() },
    ({ world }, { isDown }) => {
      world.isDirectoryDown = isDown;
    },
  ],
  'back up': [
    2,
    {},
    async ({ model, world }) => model.restores < MAX_RESTORES && model.noteBackup(await world.backUp(), world.trueMs),
  ],
  restore: [
    2,
    { which, isUnannounced: fc.boolean(), first: fc.option(someChange, { nil: undefined, freq: 2 }) },
    async (context, { which, isUnannounced, first }) => {
      const { model, world } = context;
      if (model.backups.length === 0 || model.restores === MAX_RESTORES) return;
      const backup = pick(model.backups, which);
      // A file that is put back within one heartbeat of its copy looks the same.
      await wait(context, 1000);
      await world.restore(backup, isUnannounced);
      model.noteRestore(backup, world.trueMs);
      // Before any server or guard has seen the restored database.
      if (first) await world.command(0, (services) => applyChange(context, services, first));
      if (world.servers[0]) return;
      await world.startAll();
      noteStart(context, 0, 1);
    },
  ],
  'start a guard cold': [2, { guard: fc.constantFrom(0, 1) }, ({ world }, { guard }) => world.startGuard(guard)],
  'cut a guard off': [
    1,
    { isCutOff: fc.boolean() },
    ({ model }, { isCutOff }) => {
      model.isGuardCutOff = isCutOff;
    },
  ],
};

/** fast-check commands. `afterEach` checks the promises. */
export function commands(afterEach, maxCommands) {
  const arbitraries = Object.entries(STEPS).flatMap(([name, [weight, fields, run]]) =>
    Array(weight).fill(
      fc.record(fields, { noNullPrototype: true }).map((args) => ({
        check: () => true,
        async run(model, world) {
          await run({ model, world }, args);
          await afterEach(model, world);
        },
        toString: () => `\n  ${name} ${JSON.stringify(args)}`,
      })),
    ),
  );
  return fc.commands(arbitraries, { maxCommands, size: 'max', disableReplayLog: true });
}
