import { sleep, until } from '../../../e2e/support/processes.js';

/** Between a caller's calls. A round is waited for, so it goes faster. */
const PAUSE_MS = { usual: 900, inRound: 200 };

/** Callers that go on calling every API in turn. Each is `{ name, call(api) }`, where `name` is what an API sees. */
export class Traffic {
  /** The names of the APIs that are in service. */
  apis = new Set();
  failures = [];
  /** Named in failures. */
  step = 'the start';
  #answers = new Map();
  #callers;
  #proxy;
  #loops = [];
  #isOn = false;
  #pauseMs = PAUSE_MS.usual;

  constructor(proxy, callers) {
    this.#proxy = proxy;
    this.#callers = callers;
  }

  start() {
    this.#isOn = true;
    this.#loops = this.#callers.map(async (caller) => {
      while (this.#isOn) for (const api of this.apis) await this.#call(caller, api);
    });
  }

  async stop() {
    this.#isOn = false;
    await Promise.all(this.#loops);
  }

  /** By `NAME at API`. */
  distinctAnswers() {
    return Object.fromEntries(
      [...this.#answers].map(([key, texts]) => [key, [...texts].map((text) => JSON.parse(text))]),
    );
  }

  async #call(caller, api) {
    const { status, text } = await caller.call(api).catch((error) => ({ status: 'no answer', text: error.message }));
    const key = `${caller.name} at ${api}`;
    if (status === 200) this.#answers.set(key, new Set(this.#answers.get(key)).add(text));
    else this.failures.push(`${this.step}: ${key}: ${status} ${text}`);
    await sleep(this.#pauseMs);
  }

  /** Waits until each caller has called each API, with a new token unless it `keepsToken`. Gives the new tokens. */
  async round() {
    const startMs = performance.now();
    const { calls, askedAtMs } = this.#proxy;
    const callsOf = ({ name }) => [...this.apis].map((api) => calls.get(`${name} at ${api}`));
    const isDone = (caller) =>
      callsOf(caller).every((call) => (caller.keepsToken ? call?.atMs : askedAtMs.get(call?.token)) > startMs);
    this.#pauseMs = PAUSE_MS.inRound;
    await until(() => this.failures.length > 0 || this.#callers.every(isDone), `the calls of "${this.step}"`);
    this.#pauseMs = PAUSE_MS.usual;
    return this.#callers.filter(({ keepsToken }) => !keepsToken).map((caller) => callsOf(caller)[0]?.token);
  }
}
