import { decodeJwt } from 'jose';
import { beforeAll, expect, test, vi } from 'vitest';
import { BROWSER_CLIENT, codeFor, PKCE } from './support/code-flow.js';
import { query } from './support/databases.js';
import { approve, atConsent, beginDevice, DEVICE_CLIENT } from './support/device-flow.js';
import { atOnce, outcome, send, tally } from './support/http.js';
import { Site } from './support/site.js';
import { describeOnPostgres, suiteScope } from './support/suites.js';
import { UserAgent } from './support/user-agent.js';

const DOWN = '503 temporarily_unavailable';

describeOnPostgres('pushed requests and device codes, on two servers', (database) => {
  const scope = suiteScope();
  let site;
  let servers;
  let urls;
  let app;
  let tool;

  beforeAll(async () => {
    site = await Site.create(scope, { ...database, env: { KEYTURN_LOG_LEVEL: 'debug' } });
    servers = [await site.startAuth(), await site.startPeer()];
    urls = servers.map(({ url }) => url);
    [app, tool] = [await site.addClient(BROWSER_CLIENT), await site.addClient(DEVICE_CLIENT)];
    await vi.waitUntil(async () => (await beginDeviceAt(urls[1])).status === 200, 10_000);
  });

  const beginDeviceAt = (url) => site.oauth('device_authorization', {}, { auth: tool, url });
  const push = () => site.oauth('par', { response_type: 'code', ...PKCE }, { auth: app });
  const browser = (first = 0) => new UserAgent(site.url, [urls[first], urls[1 - first]]);

  test('a request_uri that is opened many times at once gives one code', async () => {
    const agent = browser();
    await codeFor(agent, app);
    const parameters = new URLSearchParams({ client_id: app[0], request_uri: (await push()).body.request_uri });
    const headers = { cookie: agent.cookies.join('; ') };
    const answers = await atOnce(10, (at) => send(`${urls[at % 2]}/oauth/authorize?${parameters}`, { headers }));
    expect(tally(answers)).toEqual({ 303: 1, 400: 9 });
    expect(answers.find(({ status }) => status === 303).headers.location).toContain('code=');
  });

  test('of many polls at once, one is told to wait, and one gets tokens that go on working', async () => {
    const device = await beginDevice(site, tool);
    const polls = () => atOnce(10, (at) => device.poll({ url: urls[at % 2] }));
    expect(tally(await polls())).toEqual({ '400 authorization_pending': 1, '400 slow_down': 9 });
    await approve(site, device, { agent: browser() });
    const answers = await polls();
    expect(tally(answers)).toEqual({ 200: 1, '400 invalid_grant': 9 });
    expect(outcome(await site.refresh(answers.find(({ status }) => status === 200).body, { auth: tool }))).toBe('200');
  });

  test('of two users who approve at once, the one who is told so is signed in', async () => {
    const [device, names] = [await beginDevice(site, tool), ['john.doe', 'admin.admin']];
    const agents = await atOnce(2, (at) =>
      atConsent(site, device, { agent: browser(at), user: [names[at], 'jwtpass'] }),
    );
    const pages = await atOnce(2, (at) => agents[at].submit({ consent: 'allow' }));
    expect(tally(pages)).toEqual({ 200: 1, 400: 1 });
    const { user_name } = decodeJwt((await device.poll()).body.access_token);
    expect(user_name).toBe(names[pages.findIndex(({ status }) => status === 200)]);
  });

  test('a failure to store an approval or a session leaves the code usable', async () => {
    const sql = (text) => query(site.env.KEYTURN_DATABASE_URL, text);
    async function withFullDisk(trigger, act) {
      await sql(`create function full_disk() returns trigger language plpgsql as $$ begin raise disk_full; end $$;
        create trigger full_disk ${trigger} execute function full_disk()`);
      return act().finally(() => sql('drop function full_disk cascade'));
    }
    const device = await beginDevice(site, tool);
    const agent = await atConsent(site, device);
    const decision = `before update of uid on "browserRecords" for each row when (old.id like 'DeviceCode:%')`;
    expect((await withFullDisk(decision, () => agent.submit({ consent: 'allow' }))).status).toBe(503);
    await approve(site, device, { agent });
    expect(outcome(await withFullDisk('before insert on sessions', device.poll))).toBe(DOWN);
    expect(outcome(await device.poll())).toBe('200');
  });

  test('while the database is down all get 503, the poll can be repeated after it, and no code is logged', async () => {
    const [device, waiting] = [await beginDevice(site, tool), await beginDevice(site, tool)];
    await approve(site, device);
    const { request_uri } = (await push()).body;
    await database.postgres.crash();
    expect(outcome(await device.poll())).toBe(DOWN);
    expect(outcome(await beginDeviceAt(site.url))).toBe(DOWN);
    expect(outcome(await push())).toBe(DOWN);
    expect((await send(waiting.verification_uri_complete)).status).toBe(503);
    const parameters = new URLSearchParams({ client_id: app[0], request_uri });
    expect((await send(`${site.url}/oauth/authorize?${parameters}`)).status).toBe(503);
    await database.postgres.start();
    await expect.poll(async () => outcome(await device.poll()), { timeout: 15_000 }).toBe('200');
    const logged = servers.map(({ stdout, stderr }) => stdout + stderr).join('');
    expect(logged).toContain('/oauth/device');
    for (const { device_code, user_code } of [device, waiting])
      expect(logged).not.toMatch(new RegExp(`${device_code}|${user_code.replace('-', '-?')}`));
  });
});
