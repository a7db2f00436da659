import { Store } from './store.js';

/** What follows the `#`, as in `#users?search=doe`. */
export interface Route {
  section: string;
  query: URLSearchParams;
}

function routeInUrl(): Route {
  const [section = '', ...query] = location.hash.slice(1).split('?');
  return { section, query: new URLSearchParams(query.join('?')) };
}

export const route = new Store(routeInUrl());

export const followUrl = (): void => route.set(routeInUrl());

export function linkTo(section: string, query: Record<string, string> | URLSearchParams = {}): string {
  const text = String(new URLSearchParams(query));
  return `#${section}${text && `?${text}`}`;
}

export const userLink = (name: string): string => linkTo('users', { name });
export const clientLink = (id: string): string => linkTo('clients', { id });

/** `replace` is for an address to which Back should not lead. */
export function goTo(link: string, { replace = false } = {}): void {
  history[replace ? 'replaceState' : 'pushState'](null, '', link);
  followUrl();
}
