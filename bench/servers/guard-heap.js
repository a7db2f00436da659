import { createGuard } from '@keyturn/guard';

const guard = createGuard({ issuer: process.argv[2], audience: 'api' });
await guard.ready();
globalThis.gc();
console.log(process.memoryUsage().heapUsed);
guard.close();
