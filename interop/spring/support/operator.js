import { sleep } from '../../../e2e/support/processes.js';
import { ACCESS_SECONDS } from './old-data.js';

const CLIENTS = ['app', 'web', 'batch'];
const WITH_USERS = ['app', 'web'];
const each = (option, values) => values.flatMap((value) => [option, value]);

/** What the guide has the operator do, with the guide's commands. */
export class Operator {
  constructor(estate) {
    Object.assign(this, { estate, site: estate.site, proxy: estate.proxy, old: estate.old });
  }

  waitOutAccessTokens() {
    return sleep((ACCESS_SECONDS + 1) * 1000);
  }

  import(...options) {
    const { database, old } = this.estate;
    const source = ['--from', database, '--attribute', 'tenant=tenant', ...(old.storeOptions ?? [])];
    return this.site.cli(['import', 'spring', ...source, '--disable-missing', ...options]);
  }

  /** Stands in for the TokenEnhancer, and keeps the way back open. */
  async adjustClients() {
    const tenant = 'tenant=attributes.tenant';
    const options = ['--claim', tenant, '--response-field', tenant, '--keep-legacy-refresh'];
    for (const id of WITH_USERS) await this.site.cli(['clients', 'update', id, ...options]);
  }

  /** Takes over the old key, and pins every client. A server with a token store has no key. */
  async pin() {
    const { secret, privateKey } = this.old;
    const command = ['keys', 'import-legacy', ...each('--pin-client', CLIENTS)];
    if (secret) await this.site.cli([...command, '--secret-stdin'], { input: secret });
    if (privateKey) await this.site.cli([...command, '--pem', this.site.write('key.pem', privateKey)]);
  }

  async unpin() {
    if (!this.old.storeOptions) for (const id of CLIENTS) await this.site.cli(['keys', 'unpin', id]);
  }

  async switchToKeyturn() {
    const catchUp = async () => {
      await this.import();
      this.proxy.server = this.site.url;
      this.switchedAt = new Date();
    };
    await (this.old.storeOptions ? this.proxy.holdingTokenRequests(catchUp) : catchUp());
  }

  switchBack() {
    if (this.old.storeOptions) this.proxy.fallback = this.site.url;
    this.proxy.server = this.old.origin;
  }

  async doctor(...options) {
    const findings = await this.site.cli(['doctor', ...options]);
    return Object.fromEntries(findings.map((finding) => [finding.check, finding]));
  }

  /** Asks `doctor` until it says that APIs may move to the JWKS, and gives the time from which they may. */
  async waitUntilJwksIsSafe(options) {
    for (const endMs = Date.now() + 10 * ACCESS_SECONDS * 1000; ; ) {
      const { status, safeFrom, detail } = (await this.doctor(...options))['jwks for APIs'];
      if (status === 'ok') return Date.parse(safeFrom);
      if (Date.now() > endMs) throw new Error(`doctor still says: ${detail}`);
      await sleep(safeFrom ? Math.max(0, Date.parse(safeFrom) - Date.now()) : (ACCESS_SECONDS / 2) * 1000);
    }
  }

  /** Restarts the API called `orders` with another of Spring's ways to check a token. */
  async checkOrdersBy(checker) {
    this.proxy.apis.set('orders', await this.estate.api(checker));
  }

  async closeTheWayBack() {
    for (const id of WITH_USERS) await this.site.cli(['clients', 'update', id, '--no-keep-legacy-refresh']);
  }
}
