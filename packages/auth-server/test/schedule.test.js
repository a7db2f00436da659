import fc from 'fast-check';
import { expect, test } from 'vitest';
import { DAY, HOUR, MINUTE } from '../../../e2e/support/in-process.js';
import { ACCESS_ALGORITHMS, advanced, handOverAtMs, isDue, rotated, without } from '../dist/keys/schedule.js';

const kidIn = (ring, state) => ring.find((key) => key.state === state).kid;
const pause = fc.constantFrom(0, 1000, MINUTE, 20 * MINUTE, HOUR, 9 * HOUR, 3 * DAY, 45 * DAY, 200 * DAY);
const event = fc.oneof(
  fc.record({ type: fc.constant('rotate'), alg: fc.constantFrom(undefined, ...ACCESS_ALGORITHMS) }),
  fc.record({ type: fc.constant('revoke'), index: fc.nat(9) }),
  fc.record({ type: fc.constant('lifetime'), ms: fc.constantFrom(MINUTE, 12 * HOUR, 90 * DAY) }),
  fc.record({
    type: fc.constant('restart'),
    downMs: pause,
    propagationMs: fc.constantFrom(0, MINUTE, HOUR, 2 * DAY),
    rotationMs: fc.constantFrom(DAY, 30 * DAY),
  }),
);

/** The server and its verifiers, with a token signed and the JWKS fetched on both sides of every change. */
class World {
  moment = {
    use: 'access',
    nowMs: 0,
    firstAlg: 'RS256',
    rotationMs: 30 * DAY,
    propagationMs: HOUR,
    cachedUntilMs: 0,
    tokensExpireByMs: 0,
  };
  lifetimeMs = 12 * HOUR;
  ring = [];
  tokens = [];
  copies = [];
  count = 0;

  apply(plan, { isRunning = true } = {}) {
    if (isRunning) this.observe();
    const { moment } = this;
    const tokensExpireByMs = Math.max(
      moment.nowMs + this.lifetimeMs,
      ...this.tokens.map(({ expiresAtMs }) => expiresAtMs),
    );
    const now = { ...moment, earliestMs: moment.nowMs, tokensExpireByMs, newKid: () => `key ${this.count++}` };
    const changed = plan(this.ring, now);
    // Revoking the signing key cannot wait for caches. Guards learn of it from the feed, others by refetching.
    if (this.isEmergency) this.copies = [];
    this.ring = advanced(changed, now);
    expect(advanced(this.ring, now)).toEqual(this.ring);
    expect(isDue(this.ring, moment.rotationMs, now)).toBe(false);
    this.observe();
  }

  observe() {
    const { nowMs, propagationMs } = this.moment;
    expect(
      this.ring
        .map(({ state }) => state)
        .filter((state) => state !== 'retired')
        .sort(),
    ).toEqual(['active', 'next']);
    this.tokens = [...this.tokens, { kid: kidIn(this.ring, 'active'), expiresAtMs: nowMs + this.lifetimeMs }].filter(
      (token) => token.expiresAtMs > nowMs,
    );
    const current = { kids: this.ring.map(({ kid }) => kid), untilMs: nowMs + propagationMs };
    this.copies = [...this.copies.filter((copy) => copy.untilMs > nowMs), current];
    const kids = [...new Set(this.tokens.map(({ kid }) => kid))];
    expect(kids.filter((kid) => this.copies.some((copy) => !copy.kids.includes(kid)))).toEqual([]);
  }

  wait(ms) {
    const endMs = this.moment.nowMs + ms;
    while (this.moment.nowMs < endMs) {
      const expiries = this.ring.map((key) => key.expiresAtMs ?? endMs);
      const dueAtMs = Math.min(handOverAtMs(this.ring, this.moment.rotationMs), ...expiries);
      this.moment.nowMs = Math.min(endMs, Math.max(dueAtMs, this.moment.nowMs + 1)) - 1;
      this.observe();
      this.moment.nowMs++;
      this.apply(advanced, { isRunning: false });
    }
  }

  rotate({ alg }) {
    this.apply((ring, moment) => rotated(ring, moment, { alg }));
  }

  revoke({ index }) {
    const { kid, state } = this.ring[index % this.ring.length];
    this.tokens = this.tokens.filter((token) => token.kid !== kid);
    this.isEmergency =
      state === 'active' && this.ring.find((key) => key.state === 'next').readyAtMs > this.moment.nowMs;
    this.apply((ring, moment) => without(ring, kid, moment), { isRunning: false });
    this.isEmergency = false;
    expect(this.ring.map((key) => key.kid)).not.toContain(kid);
  }

  lifetime({ ms }) {
    this.lifetimeMs = ms;
  }

  restart({ downMs, propagationMs, rotationMs }) {
    const { moment } = this;
    const cachedUntilMs = Math.max(moment.cachedUntilMs, moment.nowMs + moment.propagationMs);
    Object.assign(moment, { nowMs: moment.nowMs + downMs, propagationMs, rotationMs, cachedUntilMs });
    this.apply(advanced, { isRunning: false });
  }
}

test('through years of rotations, revocations, setting changes and restarts, one key signs and every copy of the JWKS verifies every token', () => {
  let years = 0;
  const property = fc.property(fc.array(fc.tuple(pause, event), { minLength: 30, maxLength: 50 }), (events) => {
    const world = new World();
    world.apply(advanced, { isRunning: false });
    for (const [ms, happening] of events) {
      world.wait(ms);
      world[happening.type](happening);
    }
    years += world.moment.nowMs / (365 * DAY);
  });
  fc.assert(property, { seed: 2026, numRuns: 30 });
  expect(years).toBeGreaterThan(50);
});

test('left alone, a ring rotates on time and does not grow', () => {
  const world = new World();
  world.apply(advanced, { isRunning: false });
  world.wait(365 * DAY);
  expect([kidIn(world.ring, 'active'), world.ring.length]).toEqual(['key 12', 2]);
});
