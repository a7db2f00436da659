import fc from 'fast-check';
import { expect, test } from 'vitest';
import { plan } from '../dist/declared/plan.js';
import { changeView } from '../dist/declared/steps.js';
import { NOTHING_STORED } from '../dist/declared/stored.js';

const settings = { issuer: 'http://127.0.0.1:9000', console: true, customGrants: {}, signIn: [{ name: 'database' }] };
const names = ['a', 'b', 'c'];
const some = (values) => fc.shuffledSubarray(values);
const entries = (key, fixed, optional) =>
  fc.uniqueArray(
    fc
      .record({ [key]: fc.constantFrom(...names), ...optional }, { requiredKeys: [key] })
      .map((entry) => ({ ...fixed, ...entry })),
    { selector: (entry) => entry[key] },
  );

const run = fc.record({
  isPruning: fc.boolean(),
  owner: fc.constantFrom(undefined, 'ours', 'theirs'),
  clients: entries(
    'id',
    { public: true, audiences: ['api'] },
    { scopes: some(['read', 'write']), enabled: fc.boolean(), accessTtl: fc.constantFrom(60_000, 900_000) },
  ),
  roles: entries('name', {}, { description: fc.constantFrom('', 'text') }),
  users: entries(
    'username',
    { passwordHash: null },
    { authorities: some(names), admin: fc.boolean(), enabled: fc.boolean(), firstName: fc.constantFrom(null, 'A') },
  ),
});

function planned({ isPruning, owner = undefined, ...sections }, stored) {
  const file = { owner };
  for (const [name, list] of Object.entries(sections))
    file[name] = list.map((fields, index) => ({ path: [name, index], fields, isWhole: true }));
  const unlisted = [...stored.roles].filter(
    ([name, role]) =>
      isPruning && role.owner === (owner ?? 'default') && !sections.roles.some((entry) => entry.name === name),
  );
  const holdersOf = (name) =>
    [...stored.users.values()].filter(({ authorities }) => authorities.includes(name)).map(({ id }) => id);
  const holders = new Map(unlisted.map(([name]) => [name, holdersOf(name)]));
  return plan({ file, stored: { ...stored, holders }, hashes: new Map(), settings, isPruning, nowMs: 0 });
}

function after(stored, steps) {
  const maps = { client: new Map(stored.clients), role: new Map(stored.roles), user: new Map(stored.usersByName) };
  for (const step of steps) step.after ? maps[step.kind].set(step.name, step.after) : maps[step.kind].delete(step.name);
  return {
    clients: maps.client,
    roles: maps.role,
    usersByName: maps.user,
    users: new Map([...maps.user.values()].map((user) => [user.id, user])),
  };
}

test('whatever was applied before, a file settles in one run, and only its owner’s things are removed', () => {
  const property = fc.property(fc.array(run, { minLength: 1, maxLength: 5 }), (runs) => {
    let stored = NOTHING_STORED;
    for (const given of runs) {
      const { steps, mistakes } = planned(given, stored);
      expect(mistakes).toEqual([]);
      for (const step of steps.filter((found) => !found.after)) {
        expect(given.isPruning).toBe(true);
        expect(step.before.owner).toBe(given.owner ?? 'default');
      }
      for (const step of steps.filter((found) => found.before && found.after))
        expect(changeView(step).fields).not.toEqual([]);
      stored = after(stored, steps);
      expect(planned(given, stored).steps).toEqual([]);
    }
  });
  fc.assert(property, { seed: 19, numRuns: 200 });
});
