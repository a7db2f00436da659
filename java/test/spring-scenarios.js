// What only a Spring application can get wrong: each either works or stops the start.
import { beforeAll, expect, test } from 'vitest';
import { outcome, send } from '../../e2e/support/http.js';
import { freePort } from '../../e2e/support/processes.js';
import { suiteScope, testScope } from '../../e2e/support/suites.js';
import { newKey } from '../../packages/guard/test/fake-issuer.js';
import { JWT } from './samples.js';
import { down, ScriptedIssuer } from './scripted-issuer.js';

/** A start that fails is quicker without one. */
const NO_SERVER = { 'spring.main.web-application-type': 'none' };

export function configuring(host) {
  const scope = suiteScope();
  let issuer;

  beforeAll(async () => {
    issuer = await ScriptedIssuer.start(scope);
  });

  const start = (options) => host.start(testScope(), { issuer: issuer.url, additions: [], ...options });

  async function expectFollows(api, claims) {
    const jti = `${issuer.log.length}`;
    const token = await issuer.sign({ jti, ...claims });
    expect(await api.status(token)).toBe(200);
    issuer.revoke(jti);
    await expect.poll(() => api.status(token)).toBe(401);
  }

  test('with issuer-uri alone, it warns, and takes any audience but that of userinfo', async () => {
    const api = await start({ settings: { [`${JWT}.audiences`]: undefined } });
    await expect.poll(() => host.jvm.stdout).toContain(`${JWT}.audiences is not set`);
    await expectFollows(api, { aud: undefined });
    expect(await api.status(await issuer.sign({ aud: ['other'] }))).toBe(200);
    expect(await api.status(await issuer.sign({ aud: ['keyturn-userinfo'] }))).toBe(401);
    expect(await api.status(await issuer.sign({ aud: ['app'], client_id: undefined }))).toBe(401);
    expect((await api.me(await issuer.sign({ keyturn_name: 'root' }))).body.name).toBe('app');
  });

  test('the application’s own converter and validator apply, and so do revocations', async () => {
    const api = await start({ additions: ['ConverterAndValidator'] });
    expect((await api.me(await issuer.sign({ tenant: 'a', user_name: 'ada' }))).body.name).toBe('app');
    expect(await api.status(await issuer.sign())).toBe(401);
    await expectFollows(api, { tenant: 'a' });
  });

  test('Spring’s settings for the converter and for algorithms apply, and so do revocations', async () => {
    const settings = { [`${JWT}.principal-claim-name`]: 'email', [`${JWT}.jws-algorithms`]: 'ES256' };
    const api = await start({ settings: { ...settings, 'spring.main.lazy-initialization': true } });
    const token = await issuer.sign({ email: 'ada@example.org', scope: 'read', authorities: ['ADMIN'] });
    expect((await api.me(token)).body).toEqual({ name: 'ada@example.org', authorities: ['SCOPE_read'] });
    const key = await newKey('EdDSA');
    issuer.change({ keys: [...issuer.keys, key] });
    await expectFollows(api, { email: 'ada@example.org' });
    expect(await api.status(await issuer.sign({}, { key }))).toBe(401);
  });

  test.each([
    ['DecoderBean', "The JwtDecoder bean 'ownDecoder' would check tokens in place of the Keyturn starter"],
    ['ChainWithJwkSetUri', 'The decoder or jwkSetUri that a SecurityFilterChain sets would check tokens'],
    ['ChainWithSecondProvider', 'The decoder or jwkSetUri that a SecurityFilterChain sets would check tokens'],
    ['ChainWithOpaqueTokens', 'OpaqueTokenAuthenticationProvider would check tokens'],
    ['ChainWithResolver', "The authentication manager of the SecurityFilterChain 'own' would check tokens"],
  ])('a way past the starter stops the start: %s', async (addition, message) => {
    await expect(start({ additions: ['OpenHealth', addition] })).rejects.toThrow(message);
  });

  test('a customizer of Spring Boot’s decoder, which would never run, stops the start', async () => {
    const where = {
      3: 'autoconfigure.security.oauth2.resource.servlet',
      4: 'security.oauth2.server.resource.autoconfigure',
    };
    const settings = { type: `org.springframework.boot.${where[host.boot]}.JwkSetUriJwtDecoderBuilderCustomizer` };
    await expect(start({ additions: ['BeanOfType'], settings })).rejects.toThrow("'own' customizes Spring Boot's");
  });

  test('allow-other-decoders lets a second chain have its own, and the first still follows the feed', async () => {
    const settings = { 'keyturn.guard.allow-other-decoders': true };
    await expectFollows(await start({ additions: ['OpenHealth', 'ChainWithJwkSetUri'], settings }));
  });

  test.each([
    [`${JWT}.issuer-uri`, undefined, "issuer-uri must be Keyturn's http or https URL"],
    [`${JWT}.jwk-set-uri`, 'http://127.0.0.1:1/jwks', 'Remove jwk-set-uri and public-key-location'],
    [`${JWT}.public-key-location`, 'file:key.pem', 'Remove jwk-set-uri and public-key-location'],
    [`${JWT}.jws-algorithms`, 'HS256', 'jws-algorithms must be among'],
    ['keyturn.guard.max-stale', '0', 'max-stale must be 1s or more'],
    ['keyturn.guard.max-stail', '5m', '[keyturn.guard.max-stail] were left unbound'],
  ])('%s=%s stops the start', async (name, value, message) => {
    await expect(start({ settings: { ...NO_SERVER, [name]: value } })).rejects.toThrow(message);
  });

  test.each([
    ['has no feed', { revocation_feed_endpoint: undefined }, 'has no revocation feed'],
    ['has another name', { issuer: 'https://auth.example.org' }, 'The issuer calls itself https://auth.example.org'],
  ])('an issuer that %s stops the start', async (_name, metadata, message) => {
    const { url } = await ScriptedIssuer.start(testScope(), { metadata });
    await expect(start({ issuer: url, settings: NO_SERVER })).rejects.toThrow(message);
  });

  test('an issuer that comes up later with no feed is named in the log, and its tokens get 503 on each port', async () => {
    const metadata = { revocation_feed_endpoint: undefined };
    const late = await ScriptedIssuer.start(testScope(), { metadata, faults: { '*': down } });
    const port = await freePort();
    const settings = { 'management.server.port': port, 'management.server.address': '127.0.0.1' };
    const api = await start({ issuer: late.url, settings });
    late.change({ faults: {} });
    await expect.poll(() => host.jvm.stdout).toContain(`${late.url} has no revocation feed`);
    const bearer = await late.sign();
    expect(await api.status(bearer)).toBe(503);
    expect(outcome(await send(`http://127.0.0.1:${port}/actuator`, { bearer }))).toBe('503 temporarily_unavailable');
  });
}
