import { beforeAll, expect, test } from 'vitest';
import { outcome, send } from './support/http.js';
import { startWithClock } from './support/in-process.js';
import { DEMO_CLIENT, Site } from './support/site.js';
import { suiteScope } from './support/suites.js';

const FORM = 'application/x-www-form-urlencoded';
const LATIN = `${FORM}; charset=ISO-8859-1`;
const scope = suiteScope();
let site;

/** Each character of `text` is sent as one byte. */
const post = (path, type, text, options) =>
  send(site.url + path, {
    auth: DEMO_CLIENT,
    body: Buffer.from(text, 'latin1'),
    headers: { 'content-type': type },
    ...options,
  });
const signIn = (type, fields) => post('/oauth/token', type, `grant_type=password&${fields}`);

beforeAll(async () => {
  site = await Site.create(scope, { settings: { logins: { '/login': DEMO_CLIENT[0] } } });
  await startWithClock(site);
  await site.addUser({ username: 'zoë', password: 'crème brûlée' });
  await site.addUser({ username: 'euro', password: 'price-in-€-only' });
});

test.each([
  [LATIN, 'username=zo%EB&password=cr%E8me+br%fbl%e9e'],
  [LATIN, 'username=zoë&password=crème br%FBlée'],
  [`${FORM};CharSet="latin1"`, 'username=zo%EB&password=crème+brûlée'],
  [`${FORM}; charset=windows-1252`, 'username=euro&password=price-in-%80-only'],
  [`${FORM}; charset=ISO-8859-15`, 'username=euro&password=price-in-%A4-only'],
  [LATIN, 'username=john.doe&password=jwtpass'],
  [`${FORM}; charset=US-ASCII`, 'username=euro&password=price-in-%E2%82%AC-only'],
  [`${FORM}; charset=`, 'username=euro&password=price-in-%E2%82%AC-only'],
])('a form is read as it is declared: %s, %s', async (type, fields) => {
  expect(outcome(await signIn(type, fields))).toBe('200');
});

test.each([
  [LATIN, 'username=euro&password=price-in-%E2%82%AC-only'],
  [`${FORM}; charset=klingon`, 'username=john.doe&password=jwtpass'],
])('UTF-8 under a wrong label works, as it did in 0.1.0: %s, %s', async (type, fields) => {
  expect(outcome(await signIn(type, fields))).toBe('200');
});

test('the query string stays UTF-8 beside a Latin-1 body', async () => {
  const auth = await site.addClient({ allowQuery: true });
  const body = 'grant_type=password&password=crème+brûlée';
  expect(outcome(await post('/oauth/token?username=zo%C3%AB', LATIN, body, { auth }))).toBe('200');
});

test('check_token and a plain login read Latin-1 too', async () => {
  const json = JSON.stringify({ username: 'zoë', password: 'crème brûlée' });
  const login = await post('/login', 'application/json;charset=ISO-8859-1', json, { auth: undefined });
  expect(outcome(login)).toBe('200');
  const [id] = await site.addClient({ secret: 'sécret-of-the-api', introspects: ['*'] });
  const form = `token=${login.body.token}&client_id=${id}&client_secret=s%E9cret-of-the-api`;
  expect((await post('/oauth/check_token', LATIN, form, { auth: undefined })).body.user_name).toBe('zoë');
});

function multipart(requestCharset, partCharset, fields) {
  const type = partCharset ? `Content-Type: text/plain; charset=${partCharset}\r\n` : '';
  const parts = Object.entries({ grant_type: 'password', ...fields }).map(
    ([name, value]) => `--cut\r\nContent-Disposition: form-data; name="${name}"\r\n${type}\r\n${value}\r\n`,
  );
  const declared = requestCharset ? `charset=${requestCharset};` : '';
  return post('/oauth/token', `multipart/form-data;${declared}boundary=cut`, `${parts.join('')}--cut--\r\n`);
}

test.each([
  ['ISO-8859-1', '', 'zoë', 'crème brûlée'],
  ['UTF-8', 'ISO-8859-1', 'zoë', 'crème brûlée'],
  ['', '"Windows-1252"', 'euro', 'price-in-\x80-only'],
  ['ISO-8859-1', 'UTF-8', 'euro', 'price-in-\xe2\x82\xac-only'],
  ['', '', 'euro', 'price-in-\xe2\x82\xac-only'],
])('a multipart form in "%s" with parts in "%s"', async (request, part, username, password) => {
  expect(outcome(await multipart(request, part, { username, password }))).toBe('200');
});

test.each([
  ['The charset klingon is not supported', () => signIn(`${FORM}; charset=klingon`, 'username=a&password=%E9')],
  ['The charset base64 is not supported', () => signIn(`${FORM}; charset=base64`, 'username=a&password=%E9')],
  ['The charset klingon is not supported', () => multipart('', 'klingon', { username: 'zoë' })],
  ['The charset klingon is not supported', () => post('/login', 'application/json; charset=klingon', '"é"')],
  ['not valid in the charset', () => signIn(`${FORM}; charset=windows-1252`, 'username=a&password=%81')],
  ['not valid in the charset', () => signIn(`${FORM}; charset=cesu8`, 'username=a%ED%A0%80&password=b')],
  ['not valid UTF-8', () => signIn(FORM, 'username=zo%EB&password=b')],
  ['not valid UTF-8', () => multipart('', '', { username: 'zoë' })],
])('what cannot be read is refused: %s (%#)', async (message, request) => {
  const answer = await request();
  expect(outcome(answer)).toBe('400 invalid_request');
  expect(answer.body.error_description).toContain(message);
});
