import { invalid } from '@keyturn/service/problem';
import type { Row } from './tables.js';

// What keeps a user from signing in, a client from getting tokens, or a role from counting.

/** `admits`: true is the good value. `bars`: true is the bad one. `barsOnceSet`: a time, empty while all is well. */
export const FLAGS = {
  enabled: { sense: 'admits', names: 'enabled isenabled active isactive activated' },
  accountNonLocked: { sense: 'admits', names: 'accountnonlocked isaccountnonlocked' },
  accountNonExpired: { sense: 'admits', names: 'accountnonexpired isaccountnonexpired' },
  credentialsNonExpired: { sense: 'admits', names: 'credentialsnonexpired iscredentialsnonexpired' },
  locked: { sense: 'bars', names: 'locked accountlocked islocked' },
  disabled: { sense: 'bars', names: 'disabled isdisabled' },
  deleted: { sense: 'bars', names: 'deleted isdeleted' },
  expired: { sense: 'bars', names: 'expired accountexpired isexpired' },
  credentialsExpired: { sense: 'bars', names: 'credentialsexpired passwordexpired' },
  deletedAt: { sense: 'barsOnceSet', names: 'deletedat deletedon deleteddate deletetime' },
} as const;

/** A row has this field when it fails a condition of `--active-if`. */
export const FAILED_CONDITION = 'failedCondition';

// A BIT(1) is a raw byte or \0 from `mysql -B`, and b'1' or 0x01 from other tools.
const TRUE = new Set(['true', 't', '1', 'y', 'yes', '\x01', "b'1'", '0x01']);
const FALSE = new Set(['false', 'f', '0', 'n', 'no', '\0', '\\0', "b'0'", '0x00']);

function bars(field: keyof typeof FLAGS, cell: string | null): boolean {
  const { sense } = FLAGS[field];
  // A column of numbers with a gap in it comes out of pandas as 1.0 and 0.0.
  const text = cell?.toLowerCase().replace(/^(-?\d+)\.0$/, '$1');
  if (text === undefined && sense !== 'admits') return false;
  // MySQL's zero date, and 0 for a number of seconds.
  if (sense === 'barsOnceSet') return /[1-9a-z]/.test(text ?? '');
  if (TRUE.has(text ?? '') || FALSE.has(text ?? '')) return TRUE.has(text ?? '') === (sense === 'bars');
  // Apps write 2, 9 or the row's id for "locked" and "deleted". For "enabled", a 2 may mean either.
  if (sense === 'bars' && /^-?[1-9]\d*$/.test(text ?? '')) return true;
  const found = text === undefined ? 'empty' : 'neither true (t, 1, Y, yes) nor false (f, 0, N, no)';
  throw invalid(`${field} is ${found}; name the good values with --active-if TABLE.COLUMN=VALUE`);
}

export function isActive(row: Row): boolean {
  const fields = Object.keys(FLAGS) as (keyof typeof FLAGS)[];
  const verdicts = fields.map((field) => row[field] !== undefined && bars(field, row[field]));
  return !verdicts.includes(true) && row[FAILED_CONDITION] === undefined;
}

const wordsOf = (name: string): string[] =>
  name
    .replace(/(\p{Ll})(\p{Lu})/gu, '$1 $2')
    .toLowerCase()
    .match(/[\p{L}\p{N}]+/gu) ?? [];

/** Found anywhere in a name, since many have no separators, and then words that count only by themselves. */
const BARRING_STEMS =
  /lock|delet|remov|expir|disab|enab|activ(e|ated)|deactiv|status|suspen|frozen|freez|archiv|terminat|revok|banned|blacklist|denylist|forbid|cancel|retire|approv|verified|confirmed|validated|valid(to|until|from|thru)|(end|leave|exit)(date|time)|(del|stop|use|valid)flag|(can|allow|may)(login|signin)|loginallowed|^is(del|valid)$|(user|account)state/;
const BARRING_WORDS = /^(del|bans?|state|stat|closed|valid|invalid|available|usable|pending|flag|otp|salt)$/;
/** A second factor, or a password that must be changed first. */
const FURTHER_STEPS =
  /twofactor|secondfactor|[2m]fa|totp|(must|force|needs?)(change|reset|passw)|(change|reset)required/;
/** When it last happened, who did it and why, or what is in a mailed link: none of these decides. */
const ABOUT_SOMETHING_ELSE = /^last |\b(by|reason|key|url)$|\b(token|reset|clock|marital)\b/;

/** By its name, the column may keep someone out: a flag, a status, a time limit, a second factor or a salt. */
export function mayBar(column: string): boolean {
  const words = wordsOf(column);
  if (FURTHER_STEPS.test(words.join(''))) return true;
  if (ABOUT_SOMETHING_ELSE.test(words.join(' '))) return false;
  return BARRING_STEMS.test(words.join('')) || words.some((word) => BARRING_WORDS.test(word));
}

/** Such as `user_bans` or `blacklist`, but not `shedlock` or `order_status`. */
export function tableMayBar(table: string): boolean {
  const whole = wordsOf(table).join('');
  return /(black|block|deny|ban)list|^bans?$|^lockouts?$|^suspensions?$/.test(whole) && !whole.includes('token')
    ? true
    : /user|account|member|login/.test(whole) && mayBar(table);
}
