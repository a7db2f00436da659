import type { VNode } from 'preact';
import { type Page, useAdmin } from '../admin.js';
import { Alert, Tags, when } from '../controls.js';

type Step = Record<'atMs' | 'granted' | 'refused', number>;
type Uses = { clientId: string; count: number }[];

interface Progress extends Record<'legacyTokens' | 'queryStrings' | 'passwordGrants', Uses> {
  importedUsers: number;
  oldUserHashes: number;
  oldClientHashes: string[];
  pinnedClients: string[];
  legacyKey: { alg: string; acceptUntil: string } | null;
}

function Chart({ steps }: { steps: Step[] }): VNode {
  const peak = Math.max(1, ...steps.map(({ granted, refused }) => granted + refused));
  const total = (name: keyof Step): string => steps.reduce((sum, step) => sum + step[name], 0).toLocaleString();
  return (
    <>
      <p class="row legend">
        <span class="signs">{total('granted')} granted</span> <span class="refused">{total('refused')} refused</span>
        <small>at most {peak.toLocaleString()} in five minutes</small>
      </p>
      <svg
        class="chart"
        viewBox={`0 0 ${steps.length} ${peak}`}
        preserveAspectRatio="none"
        role="img"
        aria-label="Grants and refusals over time"
      >
        {steps.map(({ atMs, granted, refused }, x) => (
          <g key={atMs}>
            <title>{`${when(new Date(atMs).toISOString())}: ${granted} granted, ${refused} refused`}</title>
            <rect class="signs" x={x} width="0.8" y={peak - granted} height={granted} />
            <rect class="refused" x={x} width="0.8" y={peak - granted - refused} height={refused} />
          </g>
        ))}
      </svg>
      <div class="row title">
        <small>6 hours ago</small> <small>now</small>
      </div>
    </>
  );
}

function Migration({ progress }: { progress: Progress }): VNode {
  const { importedUsers, oldUserHashes, legacyKey } = progress;
  const listed = (names: string[]): VNode | string => (names.length > 0 ? <Tags names={names} /> : 'None');
  const used = (uses: Uses): VNode | string => listed(uses.map(({ clientId, count }) => `${clientId} (${count})`));
  const upgraded = importedUsers - oldUserHashes;
  const rows = {
    'Imported users on argon2id':
      importedUsers === 0 ? (
        'No users were imported'
      ) : (
        <>
          <progress value={upgraded} max={importedUsers} /> {upgraded} of {importedUsers}
        </>
      ),
    'Clients with an old hash': listed(progress.oldClientHashes),
    'Legacy key': legacyKey ? `${legacyKey.alg}, exchanged until ${when(legacyKey.acceptUntil)}` : 'None',
    'Pinned clients': listed(progress.pinnedClients),
    'Legacy tokens, last 7 days': used(progress.legacyTokens),
    'Query strings, last 7 days': used(progress.queryStrings),
    'Password grants, last 7 days': used(progress.passwordGrants),
  };
  return (
    <dl>
      {Object.entries(rows).flatMap(([name, value]) => [
        <dt key={name}>{name}</dt>,
        <dd key={`${name} value`}>{value}</dd>,
      ])}
    </dl>
  );
}

export function Overview(): VNode {
  const activity = useAdmin<Page<Step>>('/activity?hours=6');
  const migration = useAdmin<Progress>('/migration');
  return (
    <>
      <h1>Overview</h1>
      <Alert message={activity.error ?? migration.error} />
      <section>
        <h2>Token requests</h2>
        {activity.data && <Chart steps={activity.data.items} />}
      </section>
      <section>
        <h2>The move from Spring</h2>
        {migration.data && <Migration progress={migration.data} />}
      </section>
    </>
  );
}
