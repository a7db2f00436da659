import { mistake, Refusal } from '../../api/refusal.js';
import { admin, isDotSegment, path } from '../../api/request.js';
import { linesOf, rawIn } from '../../forms/values.js';

export async function roleExists(name: string): Promise<boolean> {
  try {
    await admin('GET', path`/roles/${name}`);
    return true;
  } catch (error) {
    if (error instanceof Refusal && error.code === 'not_found') return false;
    throw error;
  }
}

/** A role may have a comma or a space in its name, but a new one is far more likely to be two that share a line. */
export async function rolesIn(form: FormData): Promise<string[]> {
  const names = linesOf(rawIn(form, 'granted'));
  for (const name of names) {
    if (isDotSegment(name)) throw mistake('granted', 'cannot be the name of a role', name);
    if (/[\s,]/.test(name) && !(await roleExists(name)))
      throw mistake(
        'granted',
        'is not a role. Put each role on a line of its own. If it is one name, add it under Roles first.',
        name,
      );
  }
  return names;
}
