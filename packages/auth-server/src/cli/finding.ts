export interface Finding {
  check: string;
  status: 'ok' | 'warn' | 'fail';
  detail: string;
  fix?: string;
  /** For `jwks for APIs`: the time from which it is safe, if that is known. */
  safeFrom?: string | null;
}

/** `trouble` is what is wrong and how to fix it; without it, all is well. */
export function finding(
  check: string,
  well: string,
  trouble?: false | [status: 'warn' | 'fail', detail: string, fix: string],
): Finding {
  return trouble
    ? { check, status: trouble[0], detail: trouble[1], fix: trouble[2] }
    : { check, status: 'ok', detail: well };
}
