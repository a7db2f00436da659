import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { closeSync, constants, openSync, readFileSync, writeSync } from 'node:fs';
import { connect, Socket } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { expect, test } from 'vitest';
import { send } from './support/http.js';
import { isListening, run, until } from './support/processes.js';
import { KEYTURN, KEYTURN_API, Site } from './support/site.js';
import { testScope } from './support/suites.js';

const bearer = 'the metrics token of a test';
/** Their lines are more than the buffer and a socket hold together. */
const FLOOD = 7000;
const SERVERS = {
  keyturn: { args: [KEYTURN, 'serve'], port: 'KEYTURN_PORT' },
  'keyturn --workers 2': { args: [KEYTURN, 'serve', '--workers', '2'], port: 'KEYTURN_PORT' },
  'keyturn-api': { args: [KEYTURN_API, 'serve', '--demo'], port: 'KEYTURN_API_PORT' },
};

/** Starts a server with both of its outputs on `output`. Nothing reads them. */
async function start(name, output, more) {
  const env = { ...more, KEYTURN_METRICS_TOKEN: bearer, KEYTURN_API_METRICS_TOKEN: bearer };
  const site = await Site.create(testScope(), { env });
  const { args, port } = SERVERS[name];
  // By way of the shell, so that a socket is shared too, as under systemd.
  const child = spawn('sh', ['-c', 'exec "$@" 2>&1', 'sh', process.execPath, ...args], {
    cwd: site.directory,
    env: { PATH: process.env.PATH, ...site.env },
    stdio: ['ignore', output, 'ignore'],
  });
  const exited = once(child, 'exit').then(([status]) => status);
  site.scope.defer(() => child.kill('SIGKILL') && exited);
  await until(() => isListening(site.env[port]), name);
  const url = `http://127.0.0.1:${site.env[port]}`;
  return {
    site,
    child,
    url,
    stop: () => child.kill('SIGTERM') && exited,
    dropped: async () =>
      Number(/^keyturn_log_lines_dropped_total (\d+)$/m.exec((await send(`${url}/metrics`, { bearer })).text)[1]),
    /** Each request is logged in one line. They are pipelined, which is quickest. */
    async request(count) {
      const head = `GET /.well-known/none HTTP/1.1\r\nHost: x\r\nX-Request-Id: ${'flood'.padEnd(64, '-')}\r\n`;
      for (let left = count; left > 0; left -= 500) {
        const socket = connect(site.env[port], '127.0.0.1');
        socket.write(`${`${head}\r\n`.repeat(Math.min(left, 500) - 1)}${head}Connection: close\r\n\r\n`);
        await text(socket);
      }
    },
  };
}

async function namedPipe() {
  const path = join(testScope().directory(), 'log');
  await run('mkfifo', [path]);
  const openReader = () => openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
  return { path, openReader, reader: openReader(), writer: openSync(path, 'w') };
}

const linesIn = (log) => log.match(/^\{.*/gm).map((line) => JSON.parse(line));
const floodIn = (log) => linesIn(log).filter(({ requestId }) => requestId?.startsWith('flood')).length;

test.each(Object.keys(SERVERS))(
  '%s goes on while its log is not read, and accounts for every line once it is',
  async (name) => {
    const server = await start(name, 'pipe');
    await server.request(FLOOD);
    expect((await send(`${server.url}/health`)).status).toBe(200);
    await expect.poll(server.dropped).toBeGreaterThan(0);

    let log = '';
    const ended = once(
      server.child.stdout.setEncoding('utf8').on('data', (more) => {
        log += more;
      }),
      'end',
    );
    await until(() => log.includes('log lines were dropped'), 'the count');
    const dropped = await server.dropped();
    await server.request(3);
    expect(await server.stop()).toBe(0);
    await ended;
    expect(linesIn(log).reduce((sum, line) => sum + (line.dropped ?? 0), 0)).toBe(dropped);
    // Another line may be among the dropped ones, such as a worker's "listening".
    expect(floodIn(log) + dropped).toBeGreaterThanOrEqual(FLOOD + 3);
    expect(floodIn(log) + dropped).toBeLessThan(FLOOD + 10);
  },
);

test('a server starts, answers and stops on a pipe that is full from the start', async () => {
  const { path, reader, writer } = await namedPipe();
  const filler = openSync(path, constants.O_WRONLY | constants.O_NONBLOCK);
  expect(() => {
    for (;;) writeSync(filler, Buffer.alloc(4096));
  }).toThrow('EAGAIN');
  const server = await start('keyturn --workers 2', writer);
  await server.request(50);
  expect(await server.stop()).toBe(0);
  for (const fd of [reader, writer, filler]) closeSync(fd);
});

test('a server outlives the reader of its log, and the next reader gets all that waited, even at the exit', async () => {
  const { openReader, reader, writer } = await namedPipe();
  closeSync(reader);
  const server = await start('keyturn', writer);
  closeSync(writer);
  await server.request(1000);
  const fd = openReader();
  const stopped = server.stop();
  expect(floodIn(await text(new Socket({ fd, writable: false })))).toBe(1000);
  expect(await stopped).toBe(0);
});

test('a file gets every line', async () => {
  const path = join(testScope().directory(), 'log');
  const file = openSync(path, 'a');
  const server = await start('keyturn-api', file);
  closeSync(file);
  await server.request(333);
  await server.stop();
  expect(floodIn(readFileSync(path, 'utf8'))).toBe(333);
});

test('an audit entry waits in the database while the log is not read, and is not dropped with other lines', async () => {
  const server = await start('keyturn', 'pipe', { KEYTURN_AUDIT_TO_STDOUT: 'true' });
  await server.request(FLOOD);
  await expect.poll(server.dropped).toBeGreaterThan(0);
  await server.site.cli('clients add late --introspect api');
  await server.site.cli('clients disable late');
  let log = '';
  server.child.stdout.setEncoding('utf8').on('data', (more) => {
    log += more;
  });
  await expect.poll(() => log.match(/(?<="event":"client\.)\w+/g)).toEqual(['added', 'disabled']);
});
