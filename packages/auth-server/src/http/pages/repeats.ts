import { createHmac } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { rawRows } from '@keyturn/service/database/statements';
import { unavailable } from '@keyturn/service/problem';
import type Koa from 'koa';
import { seal, unseal } from '../../keys/seals.js';
import type { RouteServices } from '../context.js';

export const REPEAT_MS = 30_000;
const MAX_WAIT_MS = 15_000;
const KEPT_HEADERS = ['location', 'set-cookie', 'content-type', 'content-security-policy'];

interface Answer {
  status: number;
  headers: Record<string, string | string[]>;
  body: unknown;
}

interface AnswerRow {
  id: string;
  /** Null while the first request is still being handled. */
  answer: string | null;
  expiresAtMs: number;
}

/** Nothing if this request is to be handled. Otherwise the sealed answer of the same one that came before it. */
async function claimOrAwait({ store }: RouteServices, id: string): Promise<string | undefined> {
  const { db, clock, now } = store;
  const endMs = clock.monotonicMs() + MAX_WAIT_MS;
  for (let pauseMs = 20; clock.monotonicMs() < endMs; pauseMs = Math.min(pauseMs * 1.5, 1000)) {
    const claimed = await rawRows(
      db,
      `insert into "pageAnswers" (id, "expiresAtMs") values (?, ?) on conflict (id)
       do update set answer = null, "expiresAtMs" = excluded."expiresAtMs" where "pageAnswers"."expiresAtMs" <= ?
       returning id`,
      [id, now() + REPEAT_MS, now()],
    );
    if (claimed.length > 0) return undefined;
    const answer = (await db<AnswerRow>('pageAnswers').where({ id }).first())?.answer;
    if (answer) return answer;
    await sleep(pauseMs);
  }
  throw unavailable('This form is still being handled. Wait a moment, and look whether it has worked');
}

/** For an answer that a stranger can get at will, and so must take no room. The request is then handled each time. */
export function markHarmlessTwice(ctx: Koa.Context): void {
  ctx.state.keepsAnswer = false;
}

/** For a refusal that has used up one of few attempts. */
export function keepRefusal(ctx: Koa.Context): void {
  ctx.state.keepsAnswer = true;
}

/**
 * A double click sends a request twice, and the browser drops the first answer with its cookies. So the second gets the
 * first one's answer, on any server, and is not handled. A refusal is not kept, since strangers can get any number.
 *
 * `request` tells the request from all others, and must hold a secret of this browser. The answer is sealed under it.
 */
export async function answerOnce(
  services: RouteServices,
  ctx: Koa.Context,
  request: readonly unknown[],
  handle: () => Promise<void>,
): Promise<void> {
  const { store, vault } = services;
  const purpose = `page answer ${JSON.stringify([ctx.method, ctx.path, ...request])}`;
  const id = createHmac('sha256', vault.derive('page answers')).update(purpose).digest('hex');
  const earlier = await claimOrAwait(services, id);
  if (earlier) {
    const { status, headers, body } = (await unseal<Answer>(vault, purpose, earlier)) as Answer;
    ctx.body = body;
    ctx.status = status;
    return ctx.set(headers);
  }
  let answer: string | undefined;
  try {
    await handle();
    const { status, body, response } = ctx;
    const headers = Object.fromEntries(
      Object.entries(response.headers).filter(([name]) => KEPT_HEADERS.includes(name)),
    );
    if (ctx.state.keepsAnswer ?? status < 400) answer = await seal(vault, purpose, { status, headers, body });
  } finally {
    const row = store.db('pageAnswers').where({ id });
    // What has been done must be answered, even if the database has gone since. A repeat is then told to wait.
    await (answer ? row.update({ answer }) : row.delete()).catch(() => undefined);
  }
}
