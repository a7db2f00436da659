import { readFileSync } from 'node:fs';
import { codeOf, invalid } from '../problem.js';

/** `name` is the setting or option that gave the path. */
export function readNamedFile(path: string, name: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw invalid(`${name}: cannot read ${path} (${codeOf(error)})`);
  }
}
