import { expect, test } from 'vitest';
import { run } from '../../../e2e/support/processes.js';

const survivors = (call) => `
  import { createHook } from 'node:async_hooks';
  import { setTimeout as sleep } from 'node:timers/promises';
  import { keepTickShape } from '${new URL('../dist/tick-shape.js', import.meta.url)}';
  const ticks = [];
  const hook = createHook({ init: (_id, type, _by, tick) => type === 'TickObject' && ticks.push(new WeakRef(tick)) });
  hook.enable();
  process.nextTick(() => {});
  ${call};
  hook.disable();
  await sleep(1);
  gc();
  console.log(String(ticks.filter((tick) => tick.deref()).length));`;

test.each([
  ['', '0\n'],
  ['keepTickShape(); keepTickShape()', '1\n'],
])('the ticks that outlive a collection after "%s"', async (call, count) => {
  expect(await run(process.execPath, ['--expose-gc', '--input-type=module', '-e', survivors(call)])).toBe(count);
});
