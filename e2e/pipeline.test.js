import { expect, test } from 'vitest';
import { applying, job, SECRETS, summaryOf } from './support/declared.js';
import { atOnce, outcome, tally } from './support/http.js';
import { sleep, until } from './support/processes.js';
import { PASSWORD, Site } from './support/site.js';
import { describeOnPostgres, testScope } from './support/suites.js';

describeOnPostgres('a pipeline on PostgreSQL', (database) => {
  test('applies, applies again, rotates a secret and prunes under load, and no request fails', async () => {
    const site = await Site.create(testScope(), {
      ...database,
      env: {
        JOB_SECRET: SECRETS[0],
        APP_SECRET: SECRETS[2],
        CLERK_PASSWORD: PASSWORD,
        KEYTURN_API_AUDIENCE: 'testjwtresourceid',
      },
    });
    const app = job('app', { secretEnv: 'APP_SECRET', grants: ['password', 'refresh_token'] });
    const file = {
      clients: [job('nightly', { keepOld: '1h', authorities: ['STANDARD_USER'] }), app, job('unused')],
      roles: [{ name: 'STANDARD_USER' }, { name: 'ROLE_UNUSED' }],
      users: [{ username: 'clerk', passwordEnv: 'CLERK_PASSWORD', authorities: ['STANDARD_USER'] }],
    };
    await site.cli('migrate');
    expect((await site.cli(applying(site, file))).changes).toHaveLength(6);
    const servers = await Promise.all([site.startAuth({ args: [] }), site.startPeer({ args: [] })]);
    await site.startApi({ args: [] });
    const unused = (await site.clientToken(['unused', SECRETS[0]])).body;
    const first = (await site.clientToken(['nightly', SECRETS[0]])).body;

    const answers = [];
    const note = (answer) => answers[answers.push(answer) - 1];
    const anyServer = () => ({ url: servers[answers.length % 2].url });
    const secrets = Array(4).fill(SECRETS[0]);
    let isRunning = true;
    const jobs = atOnce(secrets.length, async (index) => {
      for (; isRunning; await sleep(10)) {
        const { body } = note(await site.clientToken(['nightly', secrets[index]], anyServer()));
        note(await site.api('/springjwt/cities', index === 0 ? first : body));
      }
    });
    const apps = atOnce(2, async () => {
      const auth = ['app', SECRETS[2]];
      for (let tokens = await site.tokens('clerk', PASSWORD, { auth }); isRunning; await sleep(10)) {
        note(await site.api('/springjwt/cities', tokens));
        tokens = note(await site.refresh(tokens, { auth, ...anyServer() })).body;
      }
    });
    const underLoad = async (command, env) => {
      const result = await site.cli(command, { env });
      const count = answers.length;
      await until(() => answers.length > count + 40, 'more requests');
      return result;
    };

    file.clients.push(job('reports'));
    expect(summaryOf(await underLoad(applying(site, file)))).toEqual(['add client reports']);
    expect(summaryOf(await underLoad(applying(site, file)))).toEqual([]);

    file.clients[0].secretEnv = 'NEW_SECRET';
    site.env.NEW_SECRET = SECRETS[1];
    expect(summaryOf(await underLoad(applying(site, file)))).toEqual(['change client nightly']);
    secrets.fill(SECRETS[1], 2);
    const { oldSecrets } = await underLoad('clients show nightly');
    expect(oldSecrets).toEqual([
      { validUntil: expect.any(String), lastUsedAt: expect.any(String), lastUsedFrom: '127.0.0.1' },
    ]);
    secrets.fill(SECRETS[1]);
    await underLoad('clients retire-secret nightly');

    file.clients.splice(2, 1);
    file.roles.pop();
    expect(summaryOf(await underLoad(applying(site, file, '--prune')))).toEqual([
      'remove client unused',
      'remove role ROLE_UNUSED',
    ]);
    isRunning = false;
    await Promise.all([jobs, apps]);

    expect(tally(answers)).toEqual({ 200: answers.length });
    expect(outcome(await site.clientToken(['nightly', SECRETS[0]]))).toBe('401 invalid_client');
    expect(outcome(await site.api('/springjwt/cities', unused))).toBe('401 invalid_token');
  });

  test('that runs three times at once makes each change once', async () => {
    const site = await Site.create(testScope(), {
      ...database,
      env: { JOB_SECRET: SECRETS[0], ROOT_PASSWORD: PASSWORD },
    });
    const command = applying(site, {
      clients: [job('nightly')],
      users: [{ username: 'root', passwordEnv: 'ROOT_PASSWORD' }],
    });
    const outcomes = await atOnce(3, () => site.cli(command));
    expect(outcomes.flatMap(summaryOf)).toEqual(['add client nightly', 'add user root']);
  });
});
