import { createHash, randomUUID } from 'node:crypto';

export const newId: () => string = randomUUID;

export function digestOf(text: string): string {
  return createHash('sha256').update(text).digest('hex');
}
