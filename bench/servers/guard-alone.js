// Prints the heap of a guard that has loaded an issuer, and the time of one cached check with no HTTP around it.
import { text } from 'node:stream/consumers';
import { createGuard } from '@keyturn/guard';
import { median } from '../measure.js';

const guard = createGuard({ issuer: process.argv[2], audience: 'api' });
const headers = (await text(process.stdin)).match(/Bearer \S+/g).map((header) => Buffer.from(header));
await guard.ready();
globalThis.gc();
const heapMb = process.memoryUsage().heapUsed / 1e6;
const times = [];
for (let round = 0; round < 300; round++) {
  const requests = headers.map((bytes) => ({ headers: { authorization: bytes.toString('latin1') } }));
  const startMs = performance.now();
  const found = requests.map(guard.authenticate);
  times.push(((performance.now() - startMs) * 1000) / requests.length);
  await Promise.all(found);
}
console.log(JSON.stringify({ heapMb, microseconds: median(times) }));
guard.close();
