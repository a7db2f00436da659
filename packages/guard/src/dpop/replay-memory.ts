import { unavailable } from '../errors.js';

/** Remembers which proofs have been used. Give every server of an API the same one. */
export interface ReplayStore {
  /**
   * `true` for exactly one call with this `id`, also among calls at once, until `keepMs` have passed. If it throws, the
   * request is answered 503. `caller` is the same for all of one user's or client's tokens, for a store with quotas.
   * @example (id, keepMs) => redis.set(`dpop:${id}`, '', 'PX', keepMs, 'NX').then((answer) => answer === 'OK')
   */
  spend(id: string, keepMs: number, caller: string): boolean | Promise<boolean>;
}

/** The last part of the room, which is given out in small shares only. */
const RESERVE = 1 / 4;
const SMALL_SHARE = 1 / 1000;
/** A caller may hold this many times what is still free above the reserve. Alone, that comes to 60% of all. */
const GREED = 4;
/** After a quiet minute all may be due at once, and one request should not wait for that. */
const FORGET_PER_CALL = 10_000;

/**
 * The store of a single process. It forgets no proof early, so when room is short it turns callers away, and first those
 * who hold the most. To fill the reserve takes 250 users or clients.
 */
export class ReplayMemory implements ReplayStore {
  readonly #spent = new Set<string>();
  readonly #countByCaller = new Map<string, number>();
  /** By the second from which they may be forgotten, and then by caller. */
  readonly #expiring = new Map<number, Map<string, string[]>>();
  #sweptSecond: number | undefined;

  constructor(
    private readonly capacity: number,
    private readonly monotonicMs: () => number,
  ) {}

  spend(id: string, keepMs: number, caller: string): boolean {
    const nowMs = this.monotonicMs();
    this.#sweep(Math.floor(nowMs / 1000));
    if (this.#spent.has(id)) return false;
    const count = this.#countByCaller.get(caller) ?? 0;
    if (count >= this.#share()) throw unavailable('Too many recent DPoP proofs to remember another; try again shortly');
    this.#spent.add(id);
    this.#countByCaller.set(caller, count + 1);
    const second = Math.ceil((nowMs + keepMs) / 1000);
    const byCaller = this.#expiring.get(second) ?? new Map<string, string[]>();
    const ids = byCaller.get(caller) ?? [];
    ids.push(id);
    this.#expiring.set(second, byCaller.set(caller, ids));
    return true;
  }

  #share(): number {
    const { capacity } = this;
    const free = capacity - this.#spent.size;
    return free > 0 ? Math.max(GREED * (free - RESERVE * capacity), SMALL_SHARE * capacity) : 0;
  }

  #sweep(nowSecond: number): void {
    if (nowSecond === this.#sweptSecond) return;
    let forgotten = 0;
    for (const [second, byCaller] of this.#expiring) {
      if (second > nowSecond) continue;
      if (forgotten >= FORGET_PER_CALL) return;
      this.#expiring.delete(second);
      for (const [caller, ids] of byCaller) {
        for (const id of ids) this.#spent.delete(id);
        forgotten += ids.length;
        const left = (this.#countByCaller.get(caller) ?? 0) - ids.length;
        if (left > 0) this.#countByCaller.set(caller, left);
        else this.#countByCaller.delete(caller);
      }
    }
    this.#sweptSecond = nowSecond;
  }
}
