import type { ActivityStep, Migration, Page } from '@keyturn/auth-server/admin-answers';
import type { VNode } from 'preact';
import { useAdmin } from '../api/use-admin.js';
import { Card, PageHead } from '../parts/layout.js';
import { Facts, LoadFailure, Tags, when } from '../parts/text.js';

function Chart({ steps }: { steps: ActivityStep[] }): VNode {
  const peak = Math.max(1, ...steps.map(({ granted, refused }) => granted + refused));
  const total = (name: keyof ActivityStep): string => steps.reduce((sum, step) => sum + step[name], 0).toLocaleString();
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

function Progress({ progress }: { progress: Migration }): VNode {
  const { importedUsers, oldUserHashes, legacyKey } = progress;
  const used = (uses: Migration['legacyTokens']): VNode => (
    <Tags names={uses.map(({ clientId, count }) => `${clientId} (${count})`)} />
  );
  const upgraded = importedUsers - oldUserHashes;
  const rows = {
    'Imported users on argon2id':
      importedUsers === 0 ? (
        'No users were imported'
      ) : (
        <>
          <progress aria-label="Imported users on argon2id" value={upgraded} max={importedUsers} /> {upgraded} of{' '}
          {importedUsers}
        </>
      ),
    'Clients with an old hash': <Tags names={progress.oldClientHashes} />,
    'Legacy key': legacyKey ? `${legacyKey.alg}, exchanged until ${when(legacyKey.acceptUntil)}` : null,
    'Pinned clients': <Tags names={progress.pinnedClients} />,
    'Legacy tokens, last 7 days': used(progress.legacyTokens),
    'Query strings, last 7 days': used(progress.queryStrings),
    'Password grants, last 7 days': used(progress.passwordGrants),
  };
  return <Facts rows={rows} />;
}

export function Overview(): VNode {
  const activity = useAdmin<Page<ActivityStep>>('/activity?hours=6');
  const migration = useAdmin<Migration>('/migration');
  return (
    <>
      <PageHead title="Overview" />
      <LoadFailure message={activity.error ?? migration.error} />
      <Card title="Token requests">{activity.data && <Chart steps={activity.data.items} />}</Card>
      <Card title="The move from Spring">{migration.data && <Progress progress={migration.data} />}</Card>
    </>
  );
}
