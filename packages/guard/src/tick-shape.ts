import { executionAsyncResource } from 'node:async_hooks';

const kept: object[] = [];

/**
 * Keeps one of the objects that `process.nextTick` makes. With none alive, V8's collection of an idle heap drops their
 * shape, and from then on every tick is built on a slow path. Node's HTTP server ticks several times for each request.
 */
export function keepTickShape(): void {
  process.nextTick(() => {
    kept[0] = executionAsyncResource();
  });
}
