import { invalid } from '@keyturn/service/problem';
import { nameKey } from '../../users/fields.js';
import type { ThrottleSettings } from '../limits.js';
import { type Limit, networkOf, type Throttle } from '../throttle.js';

const USUAL_TARGET_NAME = /phone|mobile|^tel$|mail|user|account/i;
const PHONE_DIGITS = 8;

/** One key for the spellings that a hook may take as one: case, punctuation, and a phone number's prefixes. */
function targetKey(value: string): string {
  const plain = nameKey(value.normalize('NFKC')).replace(/[^\p{L}\p{N}]/gu, '');
  const digits = plain.replace(/\D/g, '');
  return digits.length >= PHONE_DIGITS ? digits.slice(-PHONE_DIGITS) : plain;
}

/**
 * A password's three counts, for an attempt whose user is not known until the hook accepts it. What stands for the
 * user is the value of a parameter. Unless `identifiedBy` says which, each value has an hourly ceiling: whatever else
 * a guesser adds or varies, the victim's number is among them.
 */
export function customGrantLimits(
  throttle: Throttle,
  settings: ThrottleSettings,
  identifiedBy: readonly string[],
  { parameters, address }: { parameters: Readonly<Record<string, string>>; address: string },
): [Limit, ...Limit[]] {
  const given = Object.entries(parameters).filter(([name, value]) => name !== 'scope' && value !== '');
  const targets = identifiedBy.length > 0 ? given.filter(([name]) => identifiedBy.includes(name)) : given;
  if (targets.length === 0 && identifiedBy.length > 0)
    throw invalid(`The parameter ${identifiedBy.join(' or ')} is missing`);
  // The back-off comes after few failures, so it is kept from values that many users share, where names tell them apart.
  const usual = identifiedBy.length > 0 ? [] : targets.filter(([name]) => USUAL_TARGET_NAME.test(name));

  const network = networkOf(address);
  const limitsOn = (entries: [string, string][], id: string, most: number, backsOff: boolean): Limit[] =>
    [...new Map(entries.map(([, value]) => [targetKey(value), value]))].map(([key, value]) => ({
      id: `${id} ${throttle.digest(`target ${key}`)}`,
      // As for a password, so that `unlock` clears it where the value is the user's name.
      account: throttle.digest(`user ${nameKey(value)}`),
      most,
      backsOff,
    }));
  const ofAddress = { id: `grants ${network}`, account: '', most: settings.throttleAddressFailures, backsOff: false };
  const [first, ...rest] = [
    ...limitsOn(usual.length > 0 ? usual : targets, `target-pair ${network}`, settings.throttleFailures, true),
    ...limitsOn(targets, 'target', settings.throttleAccountFailures, false),
  ];
  // A success clears the first limit, which must never be the address's own.
  const untargeted = { ...ofAddress, id: `no-target ${network}`, most: settings.throttleFailures, backsOff: true };
  return [first ?? untargeted, ...rest, ofAddress];
}
