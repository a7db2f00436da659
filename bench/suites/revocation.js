import { decodeProtectedHeader } from 'jose';
import { sleep } from '../../e2e/support/processes.js';
import { Site } from '../../e2e/support/site.js';
import { percentile } from '../load.js';
import { median, number, printTable } from '../measure.js';

const ACTS = {
  '`users disable`': (site) => site.cli('users disable john.doe'),
  '`/oauth/revoke`': (site, tokens) => site.oauth('revoke', { token: tokens.refresh_token }),
  '`keys revoke`': (site, tokens) => site.cli(`keys revoke ${decodeProtectedHeader(tokens.access_token).kid}`),
};

export async function revocation(scope, { revocationSamples }) {
  const site = await Site.running(scope);
  const rows = [];
  for (const [name, act] of Object.entries(ACTS)) {
    const [fromStart, fromDone] = [[], []];
    for (let sample = 0; sample < revocationSamples; sample++) {
      await site.admin('PATCH', '/users/john.doe', { enabled: true });
      const tokens = await site.tokens();
      if ((await site.api('/hello', tokens)).status !== 200) throw new Error('A good token was refused');
      // Out of step with the server's polling.
      await sleep(Math.random() * 100);
      const startMs = performance.now();
      const done = act(site, tokens).then(() => performance.now());
      while ((await site.api('/hello', tokens)).status !== 401) await sleep(5);
      const refusedMs = performance.now();
      fromStart.push(refusedMs - startMs);
      fromDone.push(Math.max(0, refusedMs - (await done)));
    }
    rows.push([
      name,
      ...[fromDone, fromStart].flatMap((times) => [number(median(times)), number(percentile(times, 0.99))]),
    ]);
  }
  printTable(
    `Time to the first 401, ${revocationSamples} times each`,
    ['', 'ms after it returns, median', 'p99', 'ms after it is started, median', 'p99'],
    rows,
  );
}
