import { isUtf8 } from 'node:buffer';

/** Header bytes as UTF-8, or as Latin-1 when they are not, which is what older Java and Python clients send. */
export function headerText(bytes: Buffer): string {
  return bytes.toString(isUtf8(bytes) ? 'utf8' : 'latin1');
}

/** RFC 7617. Undefined for another scheme or a malformed value. */
export function basicCredentials(header: string | undefined): { name: string; secret: string } | undefined {
  const encoded = /^basic +([a-z0-9+/]+={0,2})$/i.exec(header ?? '')?.[1];
  const text = headerText(Buffer.from(encoded ?? '', 'base64'));
  const colon = text.indexOf(':');
  return colon < 0 || text.includes('\0') ? undefined : { name: text.slice(0, colon), secret: text.slice(colon + 1) };
}
