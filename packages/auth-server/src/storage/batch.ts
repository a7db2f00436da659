import { unavailable } from '@keyturn/service/problem';

const MAX_BATCH = 200;
const MAX_WAITING = 5000;

interface Call<Input, Output> {
  input: Input;
  resolve(output: Output): void;
  reject(error: unknown): void;
}

/**
 * Lets calls made at about the same time share one statement, and so one commit. `run` always starts after the
 * call, and each caller is answered only when it has finished.
 */
export function batched<Input, Output>(run: (inputs: Input[]) => Promise<Output[]>): (input: Input) => Promise<Output> {
  const waiting: Call<Input, Output>[] = [];
  let scheduled = false;

  async function flush(): Promise<void> {
    const calls = waiting.splice(0, MAX_BATCH);
    try {
      const outputs = await run(calls.map((call) => call.input));
      for (const [index, call] of calls.entries()) call.resolve(outputs[index] as Output);
    } catch (error) {
      // Those who queued behind a timeout would each wait out another.
      for (const call of [...calls, ...waiting.splice(0)]) call.reject(error);
    }
    scheduled = waiting.length > 0;
    if (scheduled) setImmediate(flush);
  }

  return (input) =>
    new Promise((resolve, reject) => {
      if (waiting.length >= MAX_WAITING) return reject(unavailable('Too many requests are waiting for the database'));
      waiting.push({ input, resolve, reject });
      if (!scheduled) setImmediate(flush);
      scheduled = true;
    });
}
