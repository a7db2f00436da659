import { createServer } from 'node:http';
import { expect, test } from 'vitest';
import { ROOT } from '../../../e2e/support/processes.js';
import { testScope } from '../../../e2e/support/suites.js';

// A process of its own, because the fault showed only once the garbage collector had run.
const API = `
  import { createGuard } from '@keyturn/guard';
  setInterval(gc, 200);
  createGuard({ issuer: process.argv[1], audience: 'api', onError: (error) => console.log(error.message) });`;

test('a guard gives up on an answer that stalls after its headers', async () => {
  const scope = testScope();
  const issuer = await scope.listen(createServer((_request, response) => response.write('{')));
  const api = scope.launch(process.execPath, ['--expose-gc', '--input-type=module', '-e', API, issuer], { cwd: ROOT });
  await expect.poll(() => api.stdout).toContain('did not answer in time');
});
