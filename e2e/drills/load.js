import assert from 'node:assert/strict';
import { atOnce, outcome } from '../support/http.js';
import { sleep, until } from '../support/processes.js';

const APPS = 8;

/**
 * Apps that refresh and call the API without pause, and a clerk who begins sessions and either leaves or revokes them.
 * Like real apps, they try again after a 5xx or a broken connection, and throw their token away after a 400.
 */
export class Load {
  counts = { refreshes: 0, apiCalls: 0, retries: 0, apiFailures: 0, logouts: 0 };
  slowestMs = 0;
  /** Every kind of answer that was neither a 200 nor a broken connection. */
  refusals = new Set();
  #kept = [];
  #revoked = [];
  #isRunning = true;

  static async start(site) {
    const load = new Load();
    load.site = site;
    const sessions = await atOnce(APPS, () => site.tokens());
    load.running = Promise.all([...sessions.flatMap((tokens) => load.#app({ tokens })), load.#clerk()]);
    site.scope.defer(() => {
      load.#isRunning = false;
      load.isAbandoned = true;
    });
    await load.progress();
    return load;
  }

  async #persist(request) {
    for (; !this.isAbandoned; await sleep(50)) {
      const startMs = performance.now();
      const answer = await request().catch(() => undefined);
      this.slowestMs = Math.max(this.slowestMs, performance.now() - startMs);
      if (answer && answer.status !== 200) this.refusals.add(outcome(answer));
      if (answer && answer.status < 500) return answer;
      this.counts.retries++;
    }
    return {};
  }

  #app(app) {
    const refreshing = async () => {
      for (; this.#isRunning; await sleep(2)) {
        const { status, body } = await this.#persist(() => this.site.refresh(app.tokens));
        if (status !== 200) return void this.counts.logouts++;
        app.tokens = body;
        this.counts.refreshes++;
      }
      this.#kept.push(app.tokens);
    };
    const calling = async () => {
      for (; this.#isRunning; await sleep(25)) {
        const { status } = await this.site.api('/springjwt/cities', app.tokens).catch(() => ({}));
        this.counts[status === 200 ? 'apiCalls' : 'apiFailures']++;
      }
    };
    return [refreshing(), calling()];
  }

  async #clerk() {
    const { site } = this;
    for (let round = 0; this.#isRunning; round++) {
      const { body: first } = await this.#persist(() => site.signIn());
      const { body: tokens } = await this.#persist(() => site.refresh(first));
      if (round % 2) await this.#persist(() => site.oauth('revoke', { token: tokens.refresh_token }));
      (round % 2 ? this.#revoked : this.#kept).push(tokens);
      await sleep(20);
    }
  }

  /** A restore undoes the revocations that its backup lacks. */
  forgetRevocations() {
    this.#revoked = [];
  }

  /** Waits until every app could have refreshed a few more times. */
  progress() {
    const wanted = this.counts.refreshes + 3 * APPS;
    return until(() => this.counts.refreshes >= wanted, 'refreshes to succeed');
  }

  /** Stops, and checks that nothing acknowledged was lost, nothing revoked came back, and nobody was logged out. */
  async verify() {
    const { site, counts } = this;
    await this.progress();
    await until(() => this.#revoked.length > 0, 'a revocation');
    this.#isRunning = false;
    await this.running;
    assert.deepEqual(
      [counts.logouts, counts.apiFailures],
      [0, 0],
      `logouts and API failures; saw ${[...this.refusals]}`,
    );
    assert.deepEqual(
      [...this.refusals].filter((answer) => !/^50[23]/.test(answer)),
      [],
    );
    // A refresh token is active only while its generation is the stored one, so a lost write shows here.
    for (const { refresh_token } of this.#kept)
      assert.equal(
        (await site.oauth('introspect', { token: refresh_token })).body.active,
        true,
        'an acknowledged refresh was lost',
      );
    await until(
      async () => (await site.api('/hello', this.#revoked.at(-1))).status === 401,
      'the last revocation to arrive',
    );
    for (const tokens of this.#revoked)
      assert.deepEqual(
        [(await site.refresh(tokens)).status, (await site.api('/hello', tokens)).status],
        [400, 401],
        'a revoked session came back',
      );
    return { ...counts, kept: this.#kept.length, revoked: this.#revoked.length, slowestMs: Math.round(this.slowestMs) };
  }
}
