import { z } from 'zod';

/** As `z.record`, which would drop the name `__proto__` in silence, and not say what is wrong with any other. */
export function namedValues<Value>(name: z.ZodType<string>, value: z.ZodType<Value>): z.ZodType<Record<string, Value>> {
  return z.preprocess(
    (input, context) => {
      for (const key of input instanceof Object && !Array.isArray(input) ? Object.keys(input) : []) {
        const [issue] = name.safeParse(key).error?.issues ?? [];
        if (issue) context.addIssue({ code: 'custom', path: [key.slice(0, 128)], message: issue.message });
      }
      return input;
    },
    z.record(z.string(), value),
  );
}
