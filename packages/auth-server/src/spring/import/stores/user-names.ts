import { nameKey } from '../../../storage/name-key.js';
import type { JavaObject, JavaValue } from '../java/stream.js';
import { fieldOf, objectIn, textOf } from '../java/values.js';

const SPRING_PRINCIPALS = [
  'org.springframework.security.core.userdetails.User',
  'org.springframework.security.ldap.userdetails.LdapUserDetailsImpl',
];
const MAX_FIELD_DEPTH = 4;
const MAX_FIELDS = 2000;

/** Every kind of Spring `Authentication` has this field. In one that does not, the name is looked for anywhere. */
const principalOf = (user: JavaObject): JavaValue =>
  user.parts.findLast(({ fields }) => fields.has('principal'))?.fields.get('principal') ?? user;

/** The strings in an object's fields and in theirs, by path. Collections are left out: they hold other people. */
function stringsIn(principal: JavaObject): Map<string, string> {
  const strings = new Map<string, string>();
  let left = MAX_FIELDS;
  const visit = ({ parts }: JavaObject, above: string, depth: number): void => {
    for (const [level, { fields }] of parts.entries())
      for (const [name, value] of fields) {
        if (left-- <= 0) return;
        const [path, text, inner] = [`${above}/${level}.${name}`, textOf(value), objectIn(value)];
        if (text !== undefined) strings.set(path, text);
        else if (inner && depth < MAX_FIELD_DEPTH) visit(inner, path, depth + 1);
      }
  };
  visit(principal, '', 1);
  return strings;
}

/** An app may let people type their nickname or address, so only the likeliest fields can confirm what was typed. */
function loginPathsIn(strings: Map<string, string>): string[] {
  const named = (pattern: RegExp): string[] => [...strings.keys()].filter((path) => pattern.test(path));
  const logins = named(/\.(user_?name|login(_?name|_?id)?|account(_?name)?|uid)$/i);
  return logins.length > 0 ? logins : named(/\.(name|e?mail|phone|mobile)$/i);
}

/**
 * Finds whose token it is. In the app's own class the name is whatever `getUsername()` returns, which is code. So this
 * learns, from the tokens whose name Spring wrote down beside them, which fields of each class hold it.
 */
export class UserNames {
  /** By class: the paths that held the name in every such token so far. */
  readonly #paths = new Map<string, string[]>();

  learn(user: JavaObject, name: string): void {
    const principal = objectIn(principalOf(user));
    if (!principal || SPRING_PRINCIPALS.includes(principal.className)) return;
    const strings = stringsIn(principal);
    const candidates = this.#paths.get(principal.className) ?? [...strings.keys()];
    this.#paths.set(
      principal.className,
      candidates.filter((path) => strings.get(path) === name),
    );
  }

  /** Undefined when it cannot be told for sure. */
  find(user: JavaObject, typedName: string | undefined): string | undefined {
    const value = principalOf(user);
    const principal = objectIn(value);
    if (!principal) return textOf(value);
    const strings = stringsIn(principal);
    const paths = this.#paths.get(principal.className);
    const [inherited] = SPRING_PRINCIPALS.flatMap((name) => textOf(fieldOf(principal, name, 'username')) ?? []);
    if (!paths && inherited !== undefined) return inherited;
    // Two fields may have agreed by chance so far, such as the name and a nickname that its owner can choose.
    const candidates = new Set((paths ?? loginPathsIn(strings)).map((path) => strings.get(path)));
    if (paths && candidates.size === 1) return [...candidates][0];
    if (typedName === undefined) return undefined;
    return [...candidates].find((text) => text !== undefined && nameKey(text) === nameKey(typedName));
  }
}
