import { invalid } from '@keyturn/service/problem';
import { nameKey } from '../../storage/name-key.js';
import type { ThrottleSettings } from '../limits.js';
import { type Limit, networkOf, type Throttle } from '../throttle.js';
import type { CustomGrant } from './hooks.js';

const USUAL_TARGET_NAME = /phone|mobile|^tel$|mail|user|account/i;
const PHONE_DIGITS = 8;
/** A request with more is refused: if some went uncounted, a guesser would put decoys in front of the victim's. */
const MAX_COUNTED_VALUES = 8;
/** Up to the letter or sign that begins an extension. */
const BEFORE_EXTENSION = /^.*?(?:\d[^\p{L}\d;,#~]*){7,}/su;
const BARE_EXTENSION = /[- ]\d{1,6}#$/;

/** One key for the spellings that a hook may take as one: case, punctuation, and a phone number's prefixes. */
function targetKey(value: string): string {
  const plain = nameKey(value.normalize('NFKC')).replace(/[^\p{L}\p{N}]/gu, '');
  const digits = plain.replace(/\D/g, '');
  return digits.length >= PHONE_DIGITS ? digits.slice(-PHONE_DIGITS) : plain;
}

/** A hook may drop a phone number's extension or keep it, so the value counts both ways. */
function targetKeys(value: string): string[] {
  const number = BEFORE_EXTENSION.exec(value.normalize('NFKC').trim().replace(BARE_EXTENSION, ''))?.[0];
  return [value, number ?? value].map(targetKey);
}

/** The parameters whose values stand for the user. */
function targetsIn(parameters: Readonly<Record<string, string>>, identifiedBy: readonly string[]): [string, string][] {
  const given = Object.entries(parameters).filter(([name, value]) => name !== 'scope' && value !== '');
  if (identifiedBy.length === 0) {
    if (given.length > MAX_COUNTED_VALUES)
      throw invalid(`A custom grant with no identifiedBy takes at most ${MAX_COUNTED_VALUES} parameters besides scope`);
    return given;
  }
  const targets = given.filter(([name]) => identifiedBy.includes(name));
  if (targets.length === 0) throw invalid(`The parameter ${identifiedBy.join(' or ')} is missing`);
  return targets;
}

/**
 * A password's three counts, for an attempt whose user is not known until the hook accepts it. What stands for the
 * user is the value of a parameter. Unless `identifiedBy` says which, each value is counted: whatever else a guesser
 * adds or varies, the victim's number is among them. Each has a back-off per address as well as an hourly ceiling, so
 * that one address cannot use up the ceiling.
 */
export function customGrantLimits(
  throttle: Throttle,
  settings: ThrottleSettings,
  grant: Pick<CustomGrant, 'name' | 'identifiedBy'>,
  { parameters, address }: { parameters: Readonly<Record<string, string>>; address: string },
): [Limit, ...Limit[]] {
  const targets = targetsIn(parameters, grant.identifiedBy);
  const network = networkOf(address);
  const limit = (kind: string, key: string, value: string, backsOff: boolean): Limit => ({
    id: `${kind} ${throttle.digest(`target ${grant.name} ${key}`)}`,
    // As for a password, so that `unlock` clears it where the value is the user's name.
    account: throttle.digest(`user ${nameKey(value)}`),
    most: backsOff ? settings.throttleFailures : settings.throttleAccountFailures,
    backsOff,
  });
  const counted = [...new Map(targets.flatMap(([, value]) => targetKeys(value).map((key) => [key, value] as const)))];
  const pairs = counted.map(([key, value]) => limit(`target-pair ${network}`, key, value, true));
  const ceilings = counted.map(([key, value]) => limit('target', key, value, false));
  const ofAddress = { id: `grants ${network}`, account: '', most: settings.throttleAddressFailures, backsOff: false };
  const [only, second] = pairs;
  if (only && !second) return [only, ...ceilings, ofAddress];

  // A success clears the first limit. Of several values it vouches for none, since one may be a victim's. So the first
  // is a count apart, which only keeps a burst at the likeliest target from reaching the hook.
  const [, likeliest = ''] = targets.find(([name]) => USUAL_TARGET_NAME.test(name)) ?? targets[0] ?? [];
  const burst = limit(`target-burst ${network}`, targetKey(likeliest), likeliest, true);
  return [burst, ...pairs, ...ceilings, ofAddress];
}
