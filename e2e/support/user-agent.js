import { send } from './http.js';

/** As much of a browser as the code flow needs. Each request goes to the next of the servers in turn. */
export class UserAgent {
  #cookies = new Map();
  #lasting = new Set();
  #turn = 0;

  constructor(issuer, servers = [issuer]) {
    Object.assign(this, { issuer, origin: new URL(issuer).origin, servers });
  }

  get cookies() {
    return [...this.#cookies.values()];
  }

  keepCookie(line) {
    const [pair] = line.split(';');
    const [name] = pair.split('=');
    this.#cookies.set(name, pair);
    if (/; (expires|max-age)=/i.test(line)) this.#lasting.add(name);
  }

  /** Forgets the cookies that have no expiry, as a browser does when it is closed. */
  restart() {
    for (const name of this.#cookies.keys()) if (!this.#lasting.has(name)) this.#cookies.delete(name);
  }

  /** Follows redirects. Ends on a page, or with `leftTo` at an address that is not the server's. */
  async open(address, form) {
    const url = new URL(address, this.url);
    if (url.origin !== this.origin) return { leftTo: url };
    this.url = url;
    const cookie = this.cookies.join('; ');
    this.page = await send(this.servers[this.#turn++ % this.servers.length] + url.pathname + url.search, {
      form,
      headers: { cookie },
    });
    for (const line of this.page.headers['set-cookie'] ?? []) this.keepCookie(line);
    return this.page.headers.location ? this.open(this.page.headers.location) : this.page;
  }

  /** Returns the function that sends this page's form, which can be called again like a reload. */
  filledIn(fields) {
    const hidden = [...this.page.text.matchAll(/type="hidden" name="(\w+)" value="([^"]*)"/g)].map(
      ([, name, value]) => [name, value],
    );
    const action = new URL(/<form[^>]* action="([^"]+)"/.exec(this.page.text)?.[1] ?? '', this.url);
    return () => this.open(action, { ...Object.fromEntries(hidden), ...fields });
  }

  submit(fields) {
    return this.filledIn(fields)();
  }
}
