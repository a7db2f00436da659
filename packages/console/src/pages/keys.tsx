import type { Key, Page, Rotation } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { admin, path } from '../api/request.js';
import { useAdmin } from '../api/use-admin.js';
import { Action } from '../dialogs/action.js';
import type { Outcome } from '../dialogs/task.js';
import { asOptions, Select } from '../forms/controls.js';
import { textIn } from '../forms/values.js';
import { Card, PageHead } from '../parts/layout.js';
import { Badge, LoadFailure, when } from '../parts/text.js';

const PHASES = ['published', 'signs', 'verifies'] as const;
const ALGORITHMS = ['RS256', 'PS256', 'ES256', 'EdDSA'];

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

function lossOf({ state, use }: Key): string {
  if (state === 'next')
    return 'It has signed nothing, so no token is revoked. A new key takes its place, and a rotation that was scheduled for it is cancelled.';
  const recovery = use === 'access' ? 'Apps recover by refreshing.' : 'Their users must sign in again.';
  const successor =
    state === 'active' ? ' The next key signs at once, even if some verifier does not know it yet.' : '';
  return `Every ${use} token that it signed stops working. ${recovery}${successor}`;
}

function Ring({ title, keys }: { title: string; keys: Key[] }): VNode {
  const all = [Date.now(), ...keys.flatMap(timesOf)];
  const [first, last] = [Math.min(...all), Math.max(...all)];
  const percentOf = (ms: number): number => 1 + ((ms - first) / (last - first || 1)) * 84;
  return (
    <Card title={title}>
      {keys
        .toSorted((a, b) => (a.signsFrom ?? '').localeCompare(b.signsFrom ?? ''))
        .map((key) => (
          <article key={key.kid}>
            <div class="row title">
              <span>
                <Badge tone={key.state === 'active' ? 'good' : undefined}>{key.state}</Badge> {key.alg}{' '}
                <small>{key.kid}</small>
              </span>
              <Action
                label="Revoke"
                fullLabel={`Revoke key ${key.kid}`}
                danger
                run={() => admin('DELETE', path`/keys/${key.kid}`).then(() => ({ notice: `Revoked key ${key.kid}.` }))}
              >
                <p>{lossOf(key)}</p>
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
    </Card>
  );
}

async function rotate(form: FormData): Promise<Outcome> {
  const { outcome, at } = await admin<Rotation>('POST', '/keys/rotate', { body: { alg: textIn(form, 'alg') } });
  return {
    notice:
      outcome === 'scheduled'
        ? `Scheduled: the next key signs from ${when(at)}, when every verifier can know it.`
        : 'Rotated. That revoked no token.',
  };
}

export function Keys(): VNode {
  const { data, error } = useAdmin<Page<Key>>('/keys');
  const ring = (use: Key['use']): Key[] => data?.items.filter((key) => key.use === use) ?? [];
  const next = ring('access').find((key) => key.state === 'next');
  const rotateAction = data && (
    <Action label="Rotate" isMain run={rotate}>
      <p>The next key takes over as soon as every verifier can know it. Tokens already issued stay valid.</p>
      <Select label="Algorithm" name="alg" options={asOptions(ALGORITHMS)} value={next?.alg} />
    </Action>
  );
  return (
    <>
      <PageHead title="Keys" actions={rotateAction} />
      <LoadFailure message={error} />
      <p class="row legend">
        <span class="published">waits</span> <span class="signs">signs</span>{' '}
        <span class="verifies">only verifies</span> <span class="now">now</span>
      </p>
      {data && <Ring title="Access tokens" keys={ring('access')} />}
      {data && <Ring title="Refresh tokens" keys={ring('refresh')} />}
    </>
  );
}
