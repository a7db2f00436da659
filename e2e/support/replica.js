import { connect, createServer } from 'node:net';
import { pipeline } from 'node:stream';
import { postgresArgs, query, startPostgres } from './databases.js';
import { freePort, run, until } from './processes.js';
import { program, unprivileged } from './programs.js';

/** A primary and a streaming replica, behind one address that leads to whichever is in charge. */
export async function startReplicated(scope) {
  const primary = await startPostgres(scope);
  const url = new URL(await primary.newDatabase());
  const [primaryUrl, replicaPort, frontPort] = [url.href, await freePort(), await freePort()];
  const replicaUrl = Object.assign(new URL(url), { port: replicaPort }).href;

  const user = unprivileged(scope.directory());
  await run(program('pg_basebackup'), ['-d', primaryUrl, '-D', 'data', '-R', '-c', 'fast', '--no-sync'], user);
  await scope
    .launch(program('postgres'), postgresArgs(replicaPort), { ...user, stopWith: 'SIGQUIT' })
    .ready(() => query(replicaUrl, 'select 1').catch(() => false));

  let port = Number(url.port);
  const front = createServer((socket) => pipeline(socket, connect(port, '127.0.0.1'), socket, () => {}));
  front.listen(frontPort, '127.0.0.1');
  scope.defer(() => void front.close());
  return {
    replicaUrl,
    newDatabase: async () => Object.assign(new URL(url), { port: frontPort }).href,
    /** The replica catches up, and from then on gets nothing. */
    async cutOff() {
      const [{ lsn }] = await query(primaryUrl, 'select pg_current_wal_lsn() as lsn');
      const hasReplayed = async () =>
        (await query(replicaUrl, 'select pg_last_wal_replay_lsn() >= $1 as is', [lsn]))[0].is;
      await until(hasReplayed, 'the replica to catch up');
      await query(replicaUrl, "alter system set primary_conninfo = ''");
      await query(replicaUrl, 'select pg_reload_conf()');
      await until(
        async () => (await query(replicaUrl, 'table pg_stat_wal_receiver')).length === 0,
        'streaming to stop',
      );
    },
    /** Servers then meet the replica, which is still read-only. */
    async crashPrimary() {
      await primary.crash();
      port = replicaPort;
    },
    promote: (afterMs = 0) => query(replicaUrl, 'select pg_sleep($1), pg_promote()', [afterMs / 1000]),
  };
}
