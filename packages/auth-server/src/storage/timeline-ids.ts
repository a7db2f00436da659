import { hash } from 'node:crypto';

// A guard cannot take back a revocation, and a restored database has forgotten the ones that it published. So the ids
// that tokens carry name the timeline too: the stretch of a database's history from one restore to the next.

const SEPARATOR = '~';

/** In the first timeline, an id is itself. */
export const inTimeline = (id: string, timeline: number): string =>
  timeline === 0 ? id : id + SEPARATOR + timeline.toString(36);

/** Undoes `inTimeline`. */
export const rootOf = (id: string): string => id.replace(/(?<=.)~[0-9a-z]+$/, '');

export const timelineOf = (id: string): number => Number.parseInt(id.slice(rootOf(id).length + 1) || '0', 36);

export const hasTimelineMark = (id: string): boolean => id.includes(SEPARATOR);

/** Whose tokens and sessions a revocation names. */
export type Subject = `${'user' | 'identity' | 'client' | 'browser'} ${string}`;

/** Unlike a stamp, it can be worked out again by a database that has never seen the token. */
export const anchorOf = (subject: Subject): string => SEPARATOR + hash('sha256', subject, 'base64url').slice(0, 16);
