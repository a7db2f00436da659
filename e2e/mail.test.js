import { readFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { simpleParser } from 'mailparser';
import { expect, test } from 'vitest';
import { readSettings } from '../packages/auth-server/dist/settings.js';
import { makeCertificate } from './support/certificates.js';
import { outcome, send } from './support/http.js';
import { DAY, MINUTE } from './support/in-process.js';
import { startMailServer, tokenIn } from './support/mail.js';
import { NEW_PASSWORD, newAddress, startMailSite } from './support/mail-site.js';
import { runExamples } from './support/manual.js';
import { PASSWORD, Site } from './support/site.js';
import { describeWith, testScope } from './support/suites.js';

const METRICS_TOKEN = 'a token for the metrics';

test('a mail has the brand, as text and as HTML, and what users typed stays text in it', async () => {
  const settings = { brandName: 'Äcme & "Co"\r\nBcc: x@evil.example', brandLogo: 'https://acme.example/logo.png' };
  const { post, inbox, addPerson, site } = await startMailSite(testScope(), { settings });
  const markup = '<a href="//evil.example">=?utf-8?q?x?=</a>';
  const { username, email } = await addPerson({ username: `${markup}\u2028Bcc: x@evil.example \u202e.` });
  await post('forgot', { username });
  const [mail] = await inbox(email);
  expect(mail.recipients).toEqual([email]);
  expect(mail.from.value).toEqual([{ name: expect.stringContaining('Äcme & "Co"'), address: 'accounts@example.org' }]);
  expect(mail.headers.has('bcc')).toBe(false);
  expect(mail.headers.get('auto-submitted')).toBe('auto-generated');
  expect(mail.subject).toMatch(/^Reset your Äcme & "Co"/);
  expect(mail.text).toContain(`“${markup} Bcc: x@evil.example  .”`);
  expect(mail.html.match(/<(a|img) [^>]*?(href|src)="[^"]*"/g)).toEqual([
    `<img src="${settings.brandLogo}"`,
    `<a href="${mail.link}"`,
  ]);

  const bearer = (await site.tokens(username, PASSWORD)).access_token;
  for (const odd of [
    'a@example.org,x',
    'x,a@example.org',
    '"x"<a@example.org>',
    'a@example.org(.corp.example',
    'a%evil.example@example.org',
    '=?x?q?a?=@example.org',
    'a@example.org\r\nBcc:x',
  ]) {
    const answer = await post('email', { email: odd, currentPassword: PASSWORD }, { bearer });
    expect(answer, odd).toMatchObject({ status: 400, text: expect.stringContaining('The address') });
  }
});

test('a mail server that hangs slows no request', async () => {
  const scope = testScope();
  const sockets = [];
  const silent = createServer((socket) => sockets.push(socket));
  await new Promise((resolve) => silent.listen(0, '127.0.0.1', resolve));
  const site = await Site.create(scope, {
    env: { KEYTURN_MAIL_URL: `smtp://127.0.0.1:${silent.address().port}`, KEYTURN_MAIL_FROM: 'Acme <a@example.org>' },
  });
  scope.defer(() => silent.close());
  await site.startAuth();
  const forgot = () => send(`${site.url}/account/forgot`, { json: { username: 'john.doe' } });
  expect(outcome(await forgot())).toBe('202');
  await expect.poll(() => sockets.length).toBe(1);
  expect(outcome(await forgot())).toBe('202');
  expect(outcome(await site.signIn())).toBe('200');
  expect(sockets[0].closed).toBe(false);
});

test('a refusal is retried unless the mailbox does not exist, and doctor and the metrics say so with no address', async () => {
  const replies = { 'gone@example.org': '5.1.1 No gone@example.org here', 'far@example.org': '5.7.1 Relaying denied' };
  const onRcptTo = ({ address }, _session, done) =>
    done(replies[address] && Object.assign(new Error(replies[address]), { responseCode: 550 }));
  const it = await startMailSite(testScope(), { smtp: { onRcptTo }, settings: { metricsToken: METRICS_TOKEN } });
  for (const email of Object.keys(replies))
    await it.post('forgot', { username: (await it.addPerson({ email, username: email.split('@')[0] })).username });
  await it.server.outbox.deliverDue();
  const findings = JSON.parse((await it.site.attempt('doctor --json')).stdout).filter(({ check }) => check === 'mail');
  expect(findings.map(({ detail }) => detail)).toEqual([
    'The mail server answers; no mail was sent to try it',
    '0 being retried, 1 given up. The mail server answered 550 5.1.1 to RCPT TO (reset for gone)',
    '1 being retried, 0 given up. The mail server answered 550 5.7.1 to RCPT TO',
  ]);
  expect((await send(`${it.site.url}/metrics`, { bearer: METRICS_TOKEN })).text).toContain(
    'keyturn_mail_deliveries_total{result="abandoned"} 1',
  );
  delete replies['far@example.org'];
  await it.server.travel(60_000);
  expect((await it.inbox('far@example.org')).length).toBe(1);
});

test('a recipient that is refused with no reason is given up after an hour', async () => {
  let attempts = 0;
  const onRcptTo = (_address, _session, done) => {
    attempts++;
    done(Object.assign(new Error('Unrouteable address'), { responseCode: 550 }));
  };
  const { server, post } = await startMailSite(testScope(), { smtp: { onRcptTo } });
  await post('forgot', { username: 'john.doe' });
  for (let round = 0; round < 6; round++) {
    await server.outbox.deliverDue();
    await server.travel(25 * MINUTE);
  }
  expect(attempts).toBe(4);
});

test('any other failure is retried for five days', async () => {
  let attempts = 0;
  const onRcptTo = (_address, _session, done) => {
    attempts++;
    done(Object.assign(new Error('Try later'), { responseCode: 451 }));
  };
  const { server, post } = await startMailSite(testScope(), { smtp: { onRcptTo } });
  await post('forgot', { username: 'john.doe' });
  for (let round = 0; round < 24; round++) {
    await server.outbox.deliverDue();
    await server.travel(DAY / 4);
  }
  expect(attempts).toBe(21);
});

describeWith(['openssl'], 'a mail server with TLS and a password', () => {
  async function doctorOnMail(site, env) {
    Object.assign(site.env, env);
    return JSON.parse((await site.attempt('doctor --json')).stdout).find(({ check }) => check === 'mail').detail;
  }

  test.each([
    ['smtps', '', true],
    ['smtp', '?requireTLS=true', false],
  ])('gets mail by %s://%s, once its CA is trusted', async (scheme, query, secure) => {
    const site = await Site.create(testScope());
    const { certFile, keyFile, ca: cert } = await makeCertificate(site.directory);
    const onAuth = ({ username, password }, session, done) =>
      password === 'p@ss/word' && session.secure ? done(null, { user: username }) : done(new Error('Refused'));
    const tls = { secure, cert, key: readFileSync(keyFile), disabledCommands: [], authOptional: false, onAuth };
    const mail = await startMailServer(site.scope, tls);
    const env = {
      KEYTURN_MAIL_URL: mail.settings.mailUrl.replace('smtp://', `${scheme}://me:p%40ss%2Fword@`) + query,
      KEYTURN_MAIL_FROM: 'Example <accounts@example.org>',
    };
    expect(await doctorOnMail(site, env)).toMatch(/self.signed certificate/);
    site.env.NODE_EXTRA_CA_CERTS = certFile;
    await site.startAuth();
    await site.cli('users add ada --invite --email ada@example.org');
    expect((await mail.next('ada@example.org', /invited/)).from.value).toEqual([
      { name: 'Example', address: 'accounts@example.org' },
    ]);
  });

  test('with requireTLS, a server that offers none is not used', async () => {
    const site = await Site.create(testScope());
    const { mailUrl, mailFrom } = (await startMailServer(site.scope)).settings;
    const env = { KEYTURN_MAIL_URL: `${mailUrl}?requireTLS=true`, KEYTURN_MAIL_FROM: mailFrom };
    expect(await doctorOnMail(site, env)).toMatch(/answered 5.* to STARTTLS/);
  });
});

test('a mail that is sent again has the same link', async () => {
  const links = [];
  const onData = async (stream, _session, done) => {
    links.push(/^http\S+$/m.exec((await simpleParser(stream)).text)[0]);
    done(links.length === 1 ? Object.assign(new Error('Try later'), { responseCode: 451 }) : null);
  };
  const { server, post, reset } = await startMailSite(testScope(), { smtp: { onData } });
  await post('forgot', { username: 'john.doe' });
  await expect.poll(() => server.outbox.deliverDue().then(() => links.length)).toBe(2);
  expect(links[1]).toBe(links[0]);
  expect(outcome(await reset(tokenIn(links[0])))).toBe('204');
});

test('nobody can have a stranger’s mailbox flooded, or silence its own account’s notices', async () => {
  const { site, inbox } = await startMailSite(testScope(), { settings: { mailsPerHour: 1 } });
  const email = newAddress();
  for (const username of ['one', 'two', 'three']) {
    expect(outcome(await send(`${site.url}/api/user`, { json: { username, email, password: PASSWORD } }))).toBe('201');
    await site.admin('PUT', `/users/${username}/password`, { password: NEW_PASSWORD });
  }
  expect((await inbox(email)).length).toBe(4);
  const tagged = email.replace('@', '+tag@');
  await send(`${site.url}/api/user`, { json: { username: 'four', email: tagged, password: PASSWORD } });
  expect(await inbox(tagged)).toEqual([]);
  const [owner] = await site.addUser({ email });
  await site.admin('PUT', `/users/${owner}/password`, { password: NEW_PASSWORD });
  expect((await inbox(email)).length).toBe(1);
});

test.each([
  [{ MAIL_URL: 'mail.example.org:25' }, 'KEYTURN_MAIL_URL must be like smtp://'],
  [{ MAIL_URL: 'smtp://me:se/cret@mail.example.org' }, 'percent-encoded'],
  [{ MAIL_URL: 'smtp://me:12#cret@mail.example.org' }, 'percent-encoded'],
  [{ MAIL_URL: 'smtp://me:secret@mail.example.org?debug=true&logger=true' }, 'would hold links'],
  [{ MAIL_URL: 'smtp://mail.example.org' }, 'needs mailFrom'],
  [{ MAIL_FROM: 'Accounts' }, 'KEYTURN_MAIL_FROM must be like'],
])('the settings %j are refused with the cause, and no password', async (given, cause) => {
  const env = Object.fromEntries(Object.entries(given).map(([name, value]) => [`KEYTURN_${name}`, value]));
  const { message } = await readSettings(env).catch((error) => error);
  expect(message).toContain(cause);
  expect(message).not.toContain('cret');
});

test('the manual’s first example invites a user', async () => {
  const { site, inbox, reset } = await startMailSite(testScope());
  expect(await runExamples(site, 'docs/accounts.md', '# Accounts')).toContain('ada@example.org');
  const [{ link }] = await inbox('ada@example.org');
  expect(outcome(await reset(tokenIn(link)))).toBe('204');
});
