import type { Database } from '@keyturn/service/database/open';
import { type Problem, unavailable } from '@keyturn/service/problem';
import { findUser } from '../users/queries.js';
import type { User } from '../users/user.js';
import { accountName, isAmong } from './account-name.js';
import type { OutsideSource } from './sources/configured.js';
import { Directory, type Person } from './sources/directory.js';

/** Where a name that Keyturn does not know leads. */
export interface Route {
  /** The name whose throttle counts apply. */
  countedAs: string;
  /** The account of which it is an alias. */
  user?: User | undefined;
  /** Those that may be asked, in order. */
  sources: readonly OutsideSource[];
  /** The outage of the source that would have been next. */
  outage?: Problem | undefined;
}

export const sourceDown = ({ name }: { name: string }, cause: unknown): Problem =>
  unavailable(`The sign-in source ${name} is unavailable`, cause);

interface Answer {
  directory: Directory;
  person?: Person | undefined;
  outage?: Problem;
}

const ask = (directory: Directory, username: string): Promise<Answer> =>
  directory.whose(username).then(
    (person) => ({ directory, person }),
    (cause: unknown) => ({ directory, outage: sourceDown(directory, cause) }),
  );

/** Asks the directories whose name it is, before any source is shown a password or a guess is counted. */
export async function routeOf(db: Database, outside: readonly OutsideSource[], username: string): Promise<Route> {
  const directories = outside.filter((source) => source instanceof Directory);
  const answers = await Promise.all(directories.map((directory) => ask(directory, username)));
  const byOwnName = answers.find(({ person }) => person && isAmong(person.ownNames, username));
  const found = byOwnName ?? answers.find(({ person }) => person);
  const account = found?.person && (await accountName(db, found.directory.name, found.person));
  const name = account?.name;
  if (found && account?.isInDoubt) return { countedAs: name ?? username, sources: [found.directory] };
  const user = name ? await findUser(db, name) : undefined;
  if (found && user?.source === found.directory.name)
    return { countedAs: user.username, user, sources: [found.directory] };

  const plainForms = (found ? [found.directory] : directories).map((directory) => directory.plainForm(username));
  const countedAs = plainForms.find(Boolean) ?? name ?? username;
  const down = answers.find(({ outage }) => outage);
  // The name may be an alias there, and then the password is for no other source to see.
  if (down?.directory.hasAliases && !found) return { countedAs, sources: [], outage: down.outage };
  const outranked = answers.filter(({ person }) => byOwnName && person && !isAmong(person.ownNames, username));
  const sources = outside
    .slice(0, down && outside.indexOf(down.directory))
    .filter((source) => !outranked.some(({ directory }) => directory === source));
  return { countedAs, sources, outage: down?.outage };
}
