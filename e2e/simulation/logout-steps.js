import assert from 'node:assert/strict';
import fc from 'fast-check';
import { DAY, MINUTE } from '../support/in-process.js';
import { server, wait } from './actions.js';

const LONGEST_RETRY_MS = 10 * MINUTE;
const [REMEMBERED_MS, MIN_ATTEMPTS] = [29 * DAY, 10];

const countOf = (sids, id) => sids.filter((sid) => sid === id).length;

/** The app is told of no session but its own that have ended, and of none twice unless a restore has come between. */
async function deliver({ model, world }, index) {
  await world.servers[index].outbox.deliverDue();
  const { taken } = world.logouts;
  for (const sid of taken) {
    const session = model.sessions.find(({ id }) => id === sid);
    assert.equal(session?.client, 'app', 'the app was told of a session that is not its own');
    assert.ok(session.wasEverEnded || model.revokedKids.size > 0, 'the app was told of a session that lives');
    assert.ok(countOf(taken, sid) <= 1 + model.restores, 'the app was told twice');
  }
}

export const LOGOUT_STEPS = {
  'try the outbox': [
    2,
    { server, isAppDown: fc.boolean() },
    (context, { server, isAppDown }) => {
      context.world.isAppDown = isAppDown;
      return deliver(context, server);
    },
  ],
  'let the outbox catch up': [
    1,
    { server },
    async (context, { server }) => {
      const { model, world } = context;
      world.isAppDown = false;
      // The first round turns endings into logouts, of which a new session's waits for a second.
      for (const ms of [LONGEST_RETRY_MS + 5000, 2000]) {
        await wait(context, ms);
        await world.settle();
        await deliver(context, server);
      }
      const { taken, missed } = world.logouts;
      for (const { id, begunAtMs } of model.sessions.filter((session) => model.stored.owedLogouts.has(session.id)))
        if (world.trueMs - begunAtMs < REMEMBERED_MS && countOf(missed, id) < MIN_ATTEMPTS)
          assert.ok(taken.includes(id), 'a session has ended, and its app was not told');
    },
  ],
};
