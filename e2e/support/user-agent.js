import { send } from './http.js';

const unescaped = (html) => html.replaceAll('&quot;', '"').replaceAll('&lt;', '<').replaceAll('&amp;', '&');

/** As much of a browser as the code flow needs. Each request goes to the next of the servers in turn. */
export class UserAgent {
  #cookies = new Map();
  #lasting = new Set();
  #turn = 0;

  /** `options` go to every `send`. */
  constructor(issuer, servers = [issuer], options = {}) {
    Object.assign(this, { issuer, origin: new URL(issuer).origin, servers, options });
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
      ...this.options,
      form,
      headers: { ...this.options.headers, cookie },
    });
    for (const line of this.page.headers['set-cookie'] ?? []) this.keepCookie(line);
    return this.page.headers.location ? this.open(this.page.headers.location) : this.page;
  }

  /** The address of the link with this text. */
  linkTo(label) {
    const links = [...this.page.text.matchAll(/<a href="([^"]*)"[^>]*>([^<]*)</g)];
    const [, href] = links.find(([, , text]) => text === label) ?? [];
    return href && unescaped(href);
  }

  follow(label) {
    if (!this.linkTo(label)) throw new Error(`No link says "${label}" in ${this.page.text}`);
    return this.open(this.linkTo(label));
  }

  /** Returns the function that sends this page's form, which can be called again. `having` picks one by its markup. */
  filledIn(fields, having = '') {
    const form = this.page.text.match(/<form.*?<\/form>/gs)?.find((markup) => markup.includes(having));
    if (!form) throw new Error(`No form has "${having}" in ${this.page.text}`);
    const given = [...form.matchAll(/(?:type="hidden" name="(\w+)"|name="(id)") value="([^"]*)"/g)].map(
      ([, hidden, button, value]) => [hidden ?? button, unescaped(value)],
    );
    const action = new URL(unescaped(/<form[^>]* action="([^"]+)"/.exec(form)?.[1] ?? ''), this.url);
    return () => this.open(action, { ...Object.fromEntries(given), ...fields });
  }

  submit(fields, having) {
    return this.filledIn(fields, having)();
  }
}
