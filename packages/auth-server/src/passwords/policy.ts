import { invalid } from '@keyturn/service/problem';

export const MAX_PASSWORD_LENGTH = 1024;

let common: Set<string> | undefined;

/** NIST SP 800-63B §5.1.1.2: a length rule and a list of common passwords, and no rule about kinds of characters. */
export async function requireGoodPassword(password: string, username: string, minLength: number): Promise<void> {
  const folded = password.normalize('NFKC').toLowerCase();
  if ([...password.normalize('NFC')].length < minLength)
    throw invalid(`The password needs ${minLength} characters or more`);
  if (password.length > MAX_PASSWORD_LENGTH)
    throw invalid(`The password is longer than ${MAX_PASSWORD_LENGTH} characters`);
  if (password.includes('\0')) throw invalid('The password has a NUL character');
  common ??= new Set((await import('@zxcvbn-ts/language-common')).dictionary['passwords-common']);
  if (common.has(folded) || new Set(folded).size === 1) throw invalid('The password is too common; choose another');
  if (folded === username.normalize('NFKC').toLowerCase()) throw invalid('The password cannot be the user name');
}
