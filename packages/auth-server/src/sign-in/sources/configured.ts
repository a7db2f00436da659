import { invalid } from '@keyturn/service/problem';
import type { SignInSource } from '../../embedding.js';
import { DATABASE_SOURCE } from '../../users/user.js';
import type { SignInSettings } from '../settings.js';
import { httpSource } from './http.js';

export type ChainLink = SignInSource | typeof DATABASE_SOURCE;

export async function configuredSources(
  settings: SignInSettings,
  own: readonly SignInSource[] = [],
): Promise<ChainLink[]> {
  const links: ChainLink[] = [];
  for (const source of settings) {
    if (source.type === 'database') links.push(DATABASE_SOURCE);
    else if (source.type === 'http') links.push(httpSource(source));
    else if (source.type === 'ldap') links.push(new (await import('./ldap.js')).LdapSource(source));
    else {
      const found = own.find(({ name }) => name === source.name);
      if (!found)
        throw invalid(`signIn names the custom source ${source.name}, which the program did not pass to startServer`);
      links.push(found);
    }
  }
  links.push(...own.filter((source) => !links.includes(source)));
  const names = links.map((link) => (link === DATABASE_SOURCE ? link : link.name));
  if (new Set(names).size < names.length || own.some(({ name }) => name === DATABASE_SOURCE))
    throw invalid('Each sign-in source needs a name of its own');
  return links;
}
