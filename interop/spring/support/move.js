import { decodeJwt, decodeProtectedHeader } from 'jose';
import { outcome, send } from '../../../e2e/support/http.js';
import { ASKERS, answersAbout, answersOf, DISABLED } from './answers.js';
import { byPassword, bySms, Device, templates } from './callers.js';
import { differences } from './differences.js';
import { startCurrentApi } from './java.js';
import { ACCESS_SECONDS, addUsers, credentialsOf, setKioskLifetime } from './old-data.js';
import { Operator } from './operator.js';
import { Traffic } from './traffic.js';

const IN_TRAFFIC = ['ada', 'bo', 'cy', 'dee'];
const NEWCOMERS = ['new-password', 'new-code', 'new-sms'];

const whoami = (api, bearer) => send(`${api}/whoami`, { bearer });
const kidOf = (token) => decodeProtectedHeader(token).kid;

/** The guide's checklist and its way back, for one old server, with what must hold at each step. */
export class Move {
  /** `checker` is how the API called `orders` checks tokens before the move. */
  constructor(expect, estate, checker) {
    Object.assign(this, { expect, estate, checker, proxy: estate.proxy, old: estate.old });
  }

  /** Does the work under traffic. Then each caller must use a new token at each API. Gives those tokens. */
  async #step(name, work = () => {}) {
    this.traffic.step = name;
    // So that a token from before the step is in use after it, whatever the timing.
    await this.tablet.refresh();
    await work();
    const tokens = await this.traffic.round();
    this.expect(this.traffic.failures).toEqual([]);
    return tokens;
  }

  async signInAtOldServer() {
    const { estate, proxy } = this;
    await addUsers(estate.database, [...IN_TRAFFIC, ...NEWCOMERS, ...ASKERS]);
    await addUsers(estate.database, [DISABLED], { enabled: false });
    proxy.apis.set('check-token', await estate.api('RemoteTokenServices'));
    proxy.apis.set('user-info', await estate.api('UserInfoTokenServices'));
    proxy.apis.set('orders', await estate.api(this.checker));
    this.jwksApi = await estate.api('JwkTokenStore');
    const { password, code, client } = templates(estate);
    const browser = await code('bo');
    const phone = await new Device(estate, 'cy').signIn(bySms('cy'));
    this.tablet = await new Device(estate, 'dee', { keepsToken: true }).signIn(byPassword('dee'));
    this.traffic = new Traffic(proxy, [password('ada'), browser, client(), phone, this.tablet]);
    this.traffic.apis = new Set(proxy.apis.keys());
    this.traffic.start();
    await this.#step('at the old server');
  }

  async prepareKeyturn(postgres) {
    const { expect, estate } = this;
    await this.#step('steps 1 to 4', async () => {
      await estate.startKeyturn(postgres);
      this.operator = new Operator(estate);
      expect((await this.operator.import('--dry-run')).users.added).toBe(11);
      await this.operator.import();
      await this.operator.adjustClients();
      await this.operator.pin();
      const { status, stdout } = await estate.site.attempt('token inspect -', {
        input: this.tablet.tokens.refresh_token,
      });
      expect(status, stdout).toBe(0);
    });
  }

  /** It outlasts an import on a busy machine, and the lifetime that its client has: `doctor` must wait for it too. */
  async #longLivedToken() {
    const { database, issuer } = this.estate;
    await setKioskLifetime(database, 3 * ACCESS_SECONDS);
    const { body } = await send(`${issuer}/oauth/token`, { form: byPassword('late'), auth: credentialsOf('kiosk') });
    await setKioskLifetime(database, ACCESS_SECONDS);
    return body.access_token;
  }

  async switchTraffic() {
    const { expect, estate, operator, proxy } = this;
    this.oldAnswers = await answersOf(estate);
    await addUsers(estate.database, ['late']);
    await this.#step('step 5', async () => {
      // Only the import that catches up knows of this user and session.
      this.late = await new Device(estate, 'late').signIn(byPassword('late'));
      const access_token = await this.#longLivedToken();
      Object.assign(this.oldAnswers, await answersAbout(proxy.url, access_token, 'old token'));
      await operator.switchToKeyturn();
      expect(outcome(await whoami(this.jwksApi, access_token))).toBe('401 invalid_token');
      this.newAnswers = await answersAbout(proxy.url, access_token, 'old token');
      expect(outcome(this.newAnswers['check_token, old token'])).toBe('200');
      this.oldTokenExpiresAtMs = this.newAnswers['check_token, old token'].body.exp * 1000;
      const { status } = (await operator.doctor())['jwks for APIs'];
      if (Date.now() < this.oldTokenExpiresAtMs) expect(status).toBe('warn');
      await this.late.refresh();
    });
    expect(await estate.signIns()).toEqual({ old: [...IN_TRAFFIC, ...ASKERS, 'late', 'late'].sort(), keyturn: {} });
  }

  /** Gives the fields in which Keyturn's answers differ from the old server's. */
  async compareAnswers() {
    return differences(this.oldAnswers, { ...this.newAnswers, ...(await answersOf(this.estate)) });
  }

  async signInAtKeyturn() {
    const { expect, estate } = this;
    const { password, code } = templates(estate);
    this.newcomer = await new Device(estate, 'new-sms').signIn(bySms('new-sms'));
    for (const caller of [password('new-password'), await code('new-code'), this.newcomer])
      for (const api of this.traffic.apis) expect((await caller.call(api)).text).toContain(`"name":"${caller.name}"`);
    this.signIns = await estate.signIns();
    // One each by `answersOf`, and one each here.
    expect(this.signIns.keyturn).toEqual({ password: 2, sms: 2, authorization_code: 2 });
  }

  /** An API that starts now gets the old key from Keyturn's `token_key`, and `doctor` hears of it. */
  async restartApiOnTokenKey() {
    const { expect, estate, operator, proxy } = this;
    await this.#step('a restart on token_key', async () => {
      this.tokenKeyApi = await estate.startApi('JwtAccessTokenConverter');
      proxy.apis.set('orders', this.tokenKeyApi);
    });
    expect((await operator.doctor()).token_key).toMatchObject({
      status: 'warn',
      detail: expect.stringContaining('127.0.0.1'),
    });
  }

  /** With `tellsTheTime`, `doctor` is told when the switch was. Otherwise it works that out. */
  async moveApisToJwks({ tellsTheTime }) {
    const { expect, estate, operator, proxy, traffic } = this;
    const { switchedAt } = operator;
    let unreadableUntilMs = Math.max(switchedAt.getTime() + ACCESS_SECONDS * 1000, this.oldTokenExpiresAtMs);
    if (this.old.secret) {
      await this.#step('step 6, to check_token', async () => {
        await operator.checkOrdersBy('RemoteTokenServices');
        const pinnedToken = (await this.newcomer.refresh()).tokens.access_token;
        expect(outcome(await whoami(this.jwksApi, pinnedToken))).toBe('401 invalid_token');
        unreadableUntilMs = Math.max(unreadableUntilMs, decodeJwt(pinnedToken).exp * 1000);
        await operator.unpin();
      });
    }
    const settings = { 'issuer-uri': estate.issuer, audiences: 'orders' };
    proxy.apis.set('current', await startCurrentApi(estate.jvms.current, 'Api', settings));
    const safeFromMs = await operator.waitUntilJwksIsSafe(
      tellsTheTime ? ['--switched-at', switchedAt.toISOString()] : [],
    );
    expect(safeFromMs).toBeGreaterThanOrEqual(unreadableUntilMs);
    const [token] = await this.#step('step 6, to the JWKS', async () => {
      await operator.checkOrdersBy('JwkTokenStore');
      traffic.apis.add('current');
      if (this.old.privateKey) await operator.unpin();
    });
    if (this.old.storeOptions) return;
    const leftBehind = this.tokenKeyApi ?? (await estate.api(this.checker));
    expect(outcome(await whoami(leftBehind, token))).toBe('401 invalid_token');
  }

  /** Twice, because the first new key is already in the JWKS that the APIs have cached. */
  async rotateKeys() {
    const { expect, estate } = this;
    for (const name of ['a rotation', 'another rotation']) {
      let kid;
      const tokens = await this.#step(name, async () => {
        ({ kid } = await estate.site.cli('keys rotate'));
        await expect.poll(async () => kidOf((await this.newcomer.refresh()).tokens.access_token)).toBe(kid);
      });
      for (const token of tokens) expect(kidOf(token)).toBe(kid);
    }
  }

  async goBack() {
    const { expect, estate, operator, proxy, traffic } = this;
    const post = (path, form) => send(`${estate.issuer}/oauth/${path}`, { form, auth: credentialsOf('app') });
    const refresh = ({ tokens }) => post('token', { grant_type: 'refresh_token', refresh_token: tokens.refresh_token });
    await post('revoke', { token: this.late.tokens.refresh_token });
    expect(outcome(await refresh(this.late))).toBe('400 invalid_grant');

    await this.#step('back: pin', async () => {
      if (!this.old.privateKey) {
        traffic.apis.delete('current');
        await operator.checkOrdersBy('RemoteTokenServices');
      }
      await operator.pin();
    });
    if (!this.old.storeOptions) {
      await operator.waitOutAccessTokens();
      traffic.apis.delete('current');
      await operator.checkOrdersBy(this.checker);
      await traffic.round();
    }
    await this.#step('back: switch', () => operator.switchBack());
    if (this.old.storeOptions) await operator.waitOutAccessTokens();
    proxy.fallback = undefined;
    await this.#step('back: without Keyturn');

    // The old server knows neither of a session that began at Keyturn, nor of one that ended there.
    expect(outcome(await refresh(this.newcomer))).toBe(
      this.old.storeOptions ? '400 invalid_grant' : '401 invalid_token',
    );
    expect(outcome(await refresh(this.late))).toBe('200');
  }

  /** Step 7 closes the way back, so it is played after a second switch. */
  async moveForGood() {
    const { estate, operator } = this;
    await this.#step('step 5 again', () => operator.switchToKeyturn());
    const oldRefreshToken = this.tablet.tokens.refresh_token;
    await this.#step('step 7, new refresh tokens', async () => {
      await operator.checkOrdersBy('RemoteTokenServices');
      await operator.unpin();
      await operator.closeTheWayBack();
    });
    if (!this.old.storeOptions) {
      await operator.waitOutAccessTokens();
      await this.#step('step 7, without the old key', () => estate.site.cli('keys remove-legacy'));
    }
    this.expect((await this.tablet.refresh()).tokens.refresh_token).not.toBe(oldRefreshToken);
  }
}
