import assert from 'node:assert/strict';
import { rawRows } from '@keyturn/service/database/statements';
import { DAY, HOUR, MINUTE } from '../support/in-process.js';
import { requestWith } from './token-steps.js';
import { ROTATION_MS } from './world.js';

const nameOf = ({ number, client, user = 'its own' }) => `token ${number} (${client}, ${user})`;

function expectVerdict(verdict, refusal, token, where) {
  if (verdict === 'refuse') assert.ok(refusal, `${where} accepted ${nameOf(token)}, which is revoked or expired`);
  if (verdict === 'accept') assert.ok(!refusal, `${where} refused ${nameOf(token)}: ${refusal}`);
}

/** Nothing revoked is accepted once the feed has been read, and nothing valid is refused. */
async function checkGuard(model, world, index) {
  const { guard, server, refused } = world.guards[index];
  const guardMs = world.clockOf(`guard ${index}`);
  const check = async (token) => {
    let verdict = model.verdictOnAccess(token, world.trueMs, guardMs);
    if (token.isOpaque && verdict === 'accept')
      verdict = model.verdictOnAccess(token, world.trueMs, server().store.now());
    if (verdict === 'either' || (token.isOpaque && verdict === 'refuse' && !token.isDoubtful)) return;
    // A refusal is costly, and only time passing or a restore could undo one.
    if (verdict === 'refuse' && refused.get(token) === model.timesAtLastRead) return;
    if (verdict === 'refuse') refused.set(token, model.timesAtLastRead);
    // Another release's guard may know no DPoP, and must then refuse a bound token.
    if (token.isBound && index > 1) verdict = 'refuse';
    const checking =
      token.isBound && index <= 1
        ? guard.check(await requestWith(token, guardMs), 'isAuthenticated()')
        : guard.verify(token.text);
    const refusal = await checking.then(
      () => undefined,
      (error) => error.message,
    );
    expectVerdict(verdict, refusal, token, `guard ${index}`);
  };
  await Promise.all(model.tokens.filter(({ expiresAtMs }) => expiresAtMs > world.trueMs - MINUTE).map(check));
}

/** Introspection, of one token at every other step. */
async function checkServer(model, world) {
  const token = model.tokens[world.trueMs % model.tokens.length];
  if (!token || model.steps % 2 === 1) return;
  const { reader, store } = world.servers[world.trueMs % 2];
  const { reason } = await reader.active(token.text);
  expectVerdict(model.verdictOnAccess(token, world.trueMs, store.now()), reason, token, 'a server');
}

/** Once the clocks have been right for a while, the key schedule is neither ahead nor stuck. */
function checkSchedule(model, world) {
  if (model.wasFaultWithin(2 * HOUR, world.trueMs)) return;
  const ageMs = world.trueMs - world.servers[0].keys.published.activeSinceMs;
  assert.ok(ageMs > -2 * MINUTE && ageMs < ROTATION_MS + HOUR, `the active key is ${ageMs / DAY} days old`);
}

/** No session ends without a cause: the database has ended none that the model has as live. */
async function checkSessions(model, world) {
  const ended = await rawRows(world.servers[0].store.db, 'select id from sessions where "endedAtMs" is not null');
  assert.deepEqual(
    ended.filter(({ id }) => !model.stored.endedSessions.has(id)),
    [],
    'a session ended without a cause',
  );
}

export async function checkPromises(model, world) {
  const stepMs = 1 + (model.steps++ % 5);
  world.trueMs += stepMs;
  model.stored.uptime.ms += stepMs;
  await world.settle();
  const reading = [...world.guards.keys()].filter((index) => index !== 1 || !model.isGuardCutOff);
  const times = JSON.stringify([Math.floor(world.trueMs / MINUTE), world.errors, model.restores]);
  const isWaitOver = times !== model.timesAtLastRead;
  model.timesAtLastRead = times;
  // What one guard tells a restored server can be news for the others.
  for (const round of model.restores > model.restoresRead ? [0, 1] : [0]) {
    // In turn, since one thread cannot wait for SQLite's lock while it holds it.
    for (const index of reading) await world.guards[index].answerFeed(isWaitOver && round === 0);
    await Promise.all(reading.map((index) => world.guards[index].caughtUp));
    if (model.restores > model.restoresRead) await world.sync();
  }
  model.restoresRead = model.restores;
  for (const index of reading) await checkGuard(model, world, index);
  await checkServer(model, world);
  await checkSessions(model, world);
  checkSchedule(model, world);
}
