import type { z } from 'zod';
import { invalid } from './problem.js';

/** Never includes the value, which may be a secret. */
export function describeIssue(issue: z.core.$ZodIssue, name = issue.path.join('.')): string {
  const isMissing = issue.code === 'invalid_type' && issue.message.endsWith('received undefined');
  const message = isMissing ? 'is required' : issue.message;
  if (name === '') return message;
  return /^[a-z]/.test(message) ? `${name} ${message}` : `${name}: ${message}`;
}

export function parsed<Schema extends z.ZodType>(schema: Schema, input: unknown, name?: string): z.output<Schema> {
  const result = schema.safeParse(input);
  if (result.success) return result.data;
  throw invalid(result.error.issues.map((issue) => describeIssue(issue, name)).join('; '));
}
