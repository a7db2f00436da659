import { once } from 'node:events';
import { createServer, request } from 'node:http';
import { allowInsecureRequests, processResourceDiscoveryResponse, resourceDiscoveryRequest } from 'oauth4webapi';
import { beforeAll, expect, test } from 'vitest';
import { startIssuer } from '../packages/guard/test/fake-issuer.js';
import { describeRequest, gatewayTo } from './support/gateway.js';
import { outcome } from './support/http.js';
import { freePort } from './support/processes.js';
import { KEYTURN_API, Site } from './support/site.js';
import { suiteScope, testScope } from './support/suites.js';

const RULES = [
  { match: '/public/secret', access: "hasRole('ADMIN')" },
  { match: 'GET /public/**', access: 'permitAll' },
  { match: 'DELETE /products/**', access: "hasRole('ADMIN') and hasScope('write')" },
  { match: '/products/**', access: "hasAnyRole('ADMIN', 'USER')" },
  { match: '/users/{name}/**', access: 'authentication.name == #name' },
  { match: '/**/of/{owner}', access: '#owner == authentication.name' },
  { match: '/inside/**', access: "hasIpAddress('127.0.0.2') or hasRole('ADMIN')" },
  { match: '/sign-up', access: 'isAnonymous()' },
];
const scope = suiteScope();
let site;
let upstream;
let user;
let admin;

async function echo(incoming, response) {
  if (incoming.url.endsWith('/slow')) return;
  if (incoming.url.endsWith('/broken')) return incoming.socket.destroy();
  if (incoming.url.endsWith('/stream')) return incoming.pipe(response);
  await describeRequest(incoming, response.setHeader('cache-control', 'max-age=60'));
}

beforeAll(async () => {
  upstream = await scope.listen(createServer({ maxHeaderSize: 65_536 }, echo));
  site = await Site.running(scope, { apiSettings: { upstream, upstreamTimeout: '2s', rules: RULES } });
  user = await site.tokens(...(await site.addUser({ username: 'Zoë, "Z" 100%', authorities: ['ROLE_USER', 'a,b'] })));
  admin = await site.tokens(...(await site.addUser({ authorities: ['ROLE_ADMIN'] })));
});

test('the first matching rule decides, and no match is denied', async () => {
  const remove = { method: 'DELETE' };
  const answers = [
    await site.api('/public/a/b'),
    await site.api('/public/a', undefined, { method: 'POST' }),
    await site.api('/products'),
    await site.api('/products/1', user),
    await site.api('/products/1', user, remove),
    await site.api('/products/1', admin, remove),
    await site.api('/products/1?_method=delete', user, { method: 'POST' }),
    await site.api('/other', admin),
  ];
  expect(answers.map(({ status }) => status)).toEqual([200, 401, 401, 200, 403, 200, 403, 403]);
});

test('the upstream gets the path that was judged, the body, and the principal as text', async () => {
  const path = "/products/caf%C3%A9/a'b?q=%2F..%2f&x=a+b";
  const spoofed = {
    'x-auth-user': 'forged-by-caller',
    'x-auth-issuer': 'forged-by-caller',
    X_Auth_Authorities: 'ROLE_ADMIN',
    'x-http-method-override': 'DELETE',
    'x-original-url': '/admin',
    connection: 'x-auth-user',
  };
  const { body, headers } = await site.api(path, user, { method: 'PUT', body: 'a=1', headers: spoofed });
  expect(body).toMatchObject({
    method: 'PUT',
    url: path,
    body: 'a=1',
    headers: {
      'x-auth-issuer': site.url,
      'x-auth-client': 'testjwtclientid',
      'x-auth-scopes': 'read,write',
      'x-auth-authorities': 'ROLE_USER,a%2Cb',
    },
  });
  expect(decodeURIComponent(body.headers['x-auth-user'])).toBe('Zoë, "Z" 100%');
  expect(JSON.stringify(body.headers)).not.toMatch(/forged-by-caller|ROLE_ADMIN|DELETE|\/admin/);
  expect(headers['cache-control']).toBe('no-store');
  const open = await site.api('/public/x', undefined, { headers: spoofed });
  expect([Object.keys(open.body.headers).filter((name) => /auth/.test(name)), open.headers['cache-control']]).toEqual([
    [],
    'max-age=60',
  ]);
});

test('a body cannot smuggle a second request past the rules', async () => {
  const smuggled = 'GET /public/secret HTTP/1.1\r\nHost: x\r\n\r\n';
  for (const headers of [
    { 'transfer-encoding': 'chunked' },
    { 'content-length': smuggled.length, connection: 'content-length' },
  ]) {
    expect((await site.api('/public/x', undefined, { method: 'GET', body: smuggled, headers })).body.body).toBe(
      smuggled,
    );
  }
});

test.each(['DELETE', 'OPTIONS'])('the body of a chunked %s arrives as a body, not as a request', async (method) => {
  const body = 'GET /public/secret HTTP/1.1\r\nHost: x\r\nX-Auth-User: super.admin\r\n\r\n';
  const answer = await site.api('/products/1', admin, { method, body, headers: { 'transfer-encoding': 'chunked' } });
  expect(answer.body).toMatchObject({ method, url: '/products/1', body });
  expect((await site.api('/public/next')).body.url).toBe('/public/next');
});

test.each([
  ['/public/../products/1', 400],
  ['/public/%2e%2e/products/1', 400],
  ['/public/..;/products/1', 400],
  ['/public//secret', 400],
  ['//public/secret', 400],
  ['/public/x%2f..%2fsecret', 400],
  ['/public/secret;v=1', 400],
  ['/public/secret%00', 400],
  ['/public/%2573ecret', 400],
  ['/public/%ff', 400],
  ['/public/%73ecret', 401],
  ['/public/SECRET', 401],
  ['/public/secret/', 401],
  ['/PUBLIC/x', 401],
  ['/public/Acme%20Inc.', 200],
  ['/public/%20padded%20/wait%E2%80%A6/etc...', 200],
  ['/public/secret.', 401],
  ['/public/secret%20', 401],
  ['/public/%20Secret.%20./', 401],
  ['/public/secret%EF%BC%8E', 401],
  ['/public./x', 401],
  ['/public/..%20/products/1', 400],
  ['/public/%20/secret', 400],
  ['/public/.../secret', 400],
  ['/public/a./b./c./d./e./f.', 400],
  ['/public/a%2Fb', 400],
])('%s is %i', async (path, status) => {
  expect((await site.api(path)).status).toBe(status);
});

test('a rule can compare a path variable with the caller, in every reading of the path', async () => {
  const [ada, dotted] = await Promise.all(
    ['ada', 'ada.'].map(async (username) => site.tokens(...(await site.addUser({ username })))),
  );
  const status = async (path, tokens) => (await site.api(path, tokens)).status;
  expect(await status('/users/ada/orders', ada)).toBe(200);
  expect(await status('/users/%61da/', ada)).toBe(200);
  expect(await status('/users/bob/orders', ada)).toBe(403);
  expect(await status('/users/ada/orders')).toBe(401);
  expect(await status('/all/notes/of/ada', ada)).toBe(200);
  expect(await status('/all/ada/of/bob', ada)).toBe(403);
  expect(await status('/users/ada./orders', dotted)).toBe(403);
});

test('hasIpAddress lets in its addresses with no token, and does not believe a stranger’s X-Forwarded-For', async () => {
  const inside = await site.api('/inside/x', undefined, { localAddress: '127.0.0.2' });
  expect(inside.status).toBe(200);
  expect(inside.headers['cache-control']).toBe('no-store');
  expect((await site.api('/inside/x', undefined, { headers: { 'x-forwarded-for': '127.0.0.2' } })).status).toBe(401);
  expect((await site.api('/inside/x', user)).status).toBe(403);
  expect((await site.api('/inside/x', admin)).status).toBe(200);
});

test('a trusted proxy’s own address does not stand in for a caller whom it does not name', async () => {
  const own = await gatewayTo(testScope(), upstream, { rules: RULES, trustedProxies: ['127.0.0.2'] });
  const status = async (headers) =>
    (await own.api('/inside/x', undefined, { headers, localAddress: '127.0.0.2' })).status;
  expect(await status({ 'x-forwarded-for': '127.0.0.2' })).toBe(200);
  expect(await status({ 'x-forwarded-for': 'unknown' })).toBe(401);
  expect(await status({})).toBe(401);
});

test('the work of judging one request is bounded', async () => {
  expect((await site.api(`/public/${'a/'.repeat(3500)}`)).status).toBe(200);
  expect((await site.api(`/public/${'a./'.repeat(5)}${'a/'.repeat(3500)}`)).text).toContain('too many readings');
  expect((await site.api('/public/x?_method=a&_method=b&_method=c')).text).toContain('more than two methods');
});

test('a password does not reach the upstream, unless the route is public and it may be the upstream’s own', async () => {
  const auth = await site.addUser({ authorities: ['ROLE_USER'] });
  const { headers } = (await site.api('/products/1', undefined, { auth })).body;
  expect(headers['x-auth-user']).toBe(auth[0]);
  expect(headers).not.toHaveProperty('authorization');
  expect((await site.api('/public/x', undefined, { auth })).body.headers.authorization).toMatch(/^Basic /);
});

test('isAnonymous lets in only those with no credentials', async () => {
  expect((await site.api('/sign-up')).status).toBe(200);
  expect((await site.api('/sign-up', user)).status).toBe(403);
  expect((await site.api('/sign-up', { access_token: 'broken' })).status).toBe(401);
});

test('with allowEncodedSlash, %2F is forwarded when it passes both as part of a name and as a slash', async () => {
  const own = await gatewayTo(testScope(), upstream, { rules: RULES, allowEncodedSlash: true });
  for (const path of ['/public/group%2Fproject', '/public/%2F/queue', '/public/https%3A%2F%2Fexample.org'])
    expect((await own.api(path)).body.url).toBe(path);
  for (const path of ['/public%2Fx', '/public/%2Fsecret', '/public/secret%2F', '/public/secret.%2f'])
    expect((await own.api(path)).status, path).toBe(401);
  for (const path of ['/public/x%2F..%2Fsecret', '/public/.%2Fsecret', '/public/a%252Fb', '/public/a%5Cb'])
    expect((await own.api(path)).status, path).toBe(400);
});

test('another issuer’s user is told apart by X-Auth-Issuer, and its long token needs maxTokenLength', async () => {
  const other = await startIssuer(testScope());
  const own = await gatewayTo(testScope(), upstream, {
    rules: RULES,
    maxTokenLength: 20_000,
    otherIssuers: [{ issuer: other.url, audience: ['web', 'mobile'], preset: 'cognito', authorityPrefix: 'ROLE_' }],
  });
  const claims = {
    aud: undefined,
    token_use: 'access',
    client_id: 'web',
    username: 'admin',
    'cognito:groups': ['USER'],
  };
  const sign = async (padding) => ({ access_token: await other.sign({ ...claims, padding: 'x'.repeat(padding) }) });
  expect((await own.api('/products/1', await sign(14_000))).body.headers).toMatchObject({
    'x-auth-user': 'admin',
    'x-auth-issuer': other.url,
  });
  expect((await own.api('/products/1', await sign(15_000))).body.error_description).toMatch(/longer than 20000/);
});

test('a 401 points to the RFC 9728 metadata, from which openid-client’s library finds the issuer', async () => {
  const resource = new URL(site.apiUrl);
  const found = await resourceDiscoveryRequest(resource, { [allowInsecureRequests]: true });
  for (const tokens of [undefined, { access_token: 'broken' }])
    expect((await site.api('/products/1', tokens)).headers['www-authenticate']).toContain(
      `, resource_metadata="${found.url}"`,
    );
  expect(await processResourceDiscoveryResponse(resource, found)).toEqual({
    resource: site.apiUrl,
    authorization_servers: [site.url],
    bearer_methods_supported: ['header'],
    dpop_signing_alg_values_supported: expect.arrayContaining(['ES256', 'RS256', 'PS256', 'EdDSA']),
  });
});

test('publicUrl names the resource, whatever Host says', async () => {
  const own = await gatewayTo(testScope(), upstream, { rules: RULES, publicUrl: 'https://api.example.org/shop(1)/' });
  const path = '/.well-known/oauth-protected-resource/shop(1)';
  expect((await own.api('/products/1')).headers['www-authenticate']).toContain(`"https://api.example.org${path}"`);
  expect((await own.api(path)).body.resource).toBe('https://api.example.org/shop(1)');
});

test('bodies stream both ways', async () => {
  const outgoing = request(`${site.apiUrl}/products/stream`, {
    method: 'POST',
    headers: { authorization: `Bearer ${user.access_token}` },
  });
  outgoing.write('first');
  const [response] = await once(outgoing, 'response');
  expect(String(await once(response, 'data'))).toBe('first');
  outgoing.end();
  await once(response, 'end');
});

test('an upstream that is broken, slow or down is 502 or 504', async () => {
  expect([await site.api('/public/broken'), await site.api('/public/slow')].map(outcome)).toEqual([
    '502 bad_gateway',
    '504 gateway_timeout',
  ]);
  const own = await Site.create(testScope(), {
    apiSettings: { upstream: `http://127.0.0.1:${await freePort()}`, rules: RULES },
  });
  await own.startApi();
  expect(outcome(await own.api('/public/x'))).toBe('502 bad_gateway');
});

test.each([
  [
    '  - { match: /a/**, access: permitAll }\n  - { match: GET /a/b, access: denyAll }',
    /keyturn-api.yaml:3:.*can never match/,
  ],
  [`  - match: /a\n    access: "hasRole('A') and hasRoll('B')"`, /keyturn-api.yaml:3:31: Unknown rule "hasRoll"/],
  ['  - { match: GTE /a, access: permitAll }', /GTE is not an HTTP method/],
  ...['#oauth2.isUser()', "hasRole('A') and #oauth2.isUser()"].map((access) => [
    `  - match: /a\n    access: ${access}`,
    /has a # in quotes/,
  ]),
  ['  - match: /a\n    access: ! isAnonymous()', /yaml:3:15: YAML drops the ! before this value/],
  ['  - match: /a\n    access: !isAnonymous()', /in quotes if it starts with !/],
  ['  - { match: /a/{id}, access: permitAll }', /in quotes if/],
  ['  - { match: "/a?download=true", access: denyAll }', /cannot match the query/],
  ['  - { match: /Acme Inc., access: permitAll }', /write \* in its place/],
  [`  - { match: /a, access: "@owners.check(authentication)" }`, /yaml:2:27: .*when\(\(principal, request\)/],
  ...['/a/{id}', '/a/{name}.json', '/**/{name}/**', '/{name}/{name}'].map((match) => [
    `  - { match: '${match}', access: 'authentication.name == #name' }`,
    /#name needs \{name\} in/,
  ]),
  [`  - { match: /a, access: "hasIpAddress('10.0.0.0/8')" }`, /needs KEYTURN_API_TRUSTED_PROXIES/],
])('a mistake in the rules stops the start (%#)', async (rules, message) => {
  const own = await Site.create(testScope());
  own.write('keyturn-api.yaml', `rules:\n${rules}\n`);
  expect(await own.attempt('serve --demo', { bin: KEYTURN_API })).toMatchObject({
    status: 1,
    stderr: expect.stringMatching(message),
  });
});
