import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { admin, type Page, path, useAdmin } from '../admin.js';
import { Action, Alert, type Fields, when } from '../controls.js';

const PHASES = ['published', 'signs', 'verifies'] as const;
const ALGORITHMS = ['RS256', 'PS256', 'ES256', 'EdDSA'];

interface Key extends Record<'kid' | 'alg' | 'state' | 'publishedAt' | 'signsFrom', string> {
  use: 'access' | 'refresh';
  signsUntil: string | null;
  removedAt: string | null;
}

const timesOf = (key: Key): number[] =>
  [key.publishedAt, key.signsFrom, key.signsUntil, key.removedAt].flatMap((time) => (time ? [Date.parse(time)] : []));

/** One bar per phase. A phase whose end is not known yet runs to the edge. */
function Timeline({ times, percentOf }: { times: number[]; percentOf(ms: number): number }): VNode {
  const now = `${percentOf(Date.now())}%`;
  return (
    <svg class="timeline" aria-hidden="true">
      {PHASES.slice(0, times.length).map((phase, index) => {
        const [from = 0, to = 100] = times.slice(index, index + 2).map(percentOf);
        return (
          <rect key={phase} class={phase} x={`${from}%`} width={`${Math.max(to - from, 0.4)}%`} y="4" height="14" />
        );
      })}
      <line x1={now} x2={now} y1="0" y2="22" />
    </svg>
  );
}

function Ring({ title, keys, reload }: { title: string; keys: Key[]; reload(): void }): VNode {
  const all = [Date.now(), ...keys.flatMap(timesOf)];
  const [first, last] = [Math.min(...all), Math.max(...all)];
  const percentOf = (ms: number): number => 1 + ((ms - first) / (last - first || 1)) * 84;
  return (
    <section>
      <h2>{title}</h2>
      {keys
        .toSorted((a, b) => a.signsFrom.localeCompare(b.signsFrom))
        .map((key) => (
          <article key={key.kid} class="key">
            <div class="row title">
              <span>
                <span class={`state ${key.state}`}>{key.state}</span> {key.alg} <small>{key.kid}</small>
              </span>
              <Action label="Revoke" danger run={() => admin('DELETE', path`/keys/${key.kid}`).then(reload)}>
                <p>
                  Every token that {key.kid} signed stops working.{' '}
                  {key.use === 'access' ? 'Apps recover by refreshing.' : 'Their users must sign in again.'}
                </p>
              </Action>
            </div>
            <Timeline times={timesOf(key)} percentOf={percentOf} />
            <small>
              {key.use === 'access' ? 'Published' : 'Made'} {when(key.publishedAt)} · signs from {when(key.signsFrom)}
              {key.signsUntil && ` until ${when(key.signsUntil)}`}
              {key.removedAt && ` · goes ${when(key.removedAt)}`}
            </small>
          </article>
        ))}
    </section>
  );
}

export function Keys(): VNode {
  const { data, error, reload } = useAdmin<Page<Key>>('/keys');
  const [notice, setNotice] = useState<string>();
  const ring = (use: Key['use']): Key[] => data?.items.filter((key) => key.use === use) ?? [];
  const rotate = async ({ alg }: Fields): Promise<void> => {
    const { outcome, at } = await admin<{ outcome: string; at: string }>('POST', '/keys/rotate', { alg });
    setNotice(
      outcome === 'scheduled'
        ? `Scheduled: the next key signs from ${when(at)}, when every verifier can know it.`
        : 'Rotated. Tokens already issued stay valid.',
    );
    reload();
  };
  return (
    <>
      <div class="row title">
        <h1>Keys</h1>
        <Action label="Rotate" run={rotate}>
          <p>The next key takes over as soon as every verifier can know it. Tokens already issued stay valid.</p>
          <label>
            Algorithm
            <select name="alg">
              {ALGORITHMS.map((alg) => (
                <option key={alg} selected={alg === ring('access').find((key) => key.state === 'next')?.alg}>
                  {alg}
                </option>
              ))}
            </select>
          </label>
        </Action>
      </div>
      <Alert message={error} />
      {notice && <p role="status">{notice}</p>}
      <p class="row legend">
        <span class="published">waits</span> <span class="signs">signs</span>{' '}
        <span class="verifies">only verifies</span> <span class="now">now</span>
      </p>
      {data && <Ring title="Access tokens" keys={ring('access')} reload={reload} />}
      {data && <Ring title="Refresh tokens" keys={ring('refresh')} reload={reload} />}
    </>
  );
}
