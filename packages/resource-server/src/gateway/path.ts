import { invalid } from '@keyturn/service/problem';

export interface RequestPath {
  /** Decoded. */
  segments: string[];
  hasTrailingSlash: boolean;
}

/** Equal for any two spellings that a server which ignores letter case or Unicode form might take as one. */
export function folded(segment: string): string {
  return segment.normalize('NFKC').toUpperCase().toLowerCase().replaceAll('i\u0307', 'i');
}

/** Why servers would disagree on what this decoded segment means. */
export function ambiguityIn(segment: string): string | undefined {
  const text = segment.normalize('NFKC');
  if (text === '') return 'a doubled slash';
  if (/[/\\]/.test(text)) return 'a backslash or an encoded slash';
  if (text.includes(';')) return 'a ; parameter';
  if (/%([0-9a-f]{2}|u[0-9a-f]{4})/i.test(text)) return 'double encoding';
  if (/\p{Cc}/u.test(text)) return 'a control character';
  if (/^\.+$/.test(text)) return 'a dot segment';
  return /^\s|[\s.]$/.test(text) ? 'a space or dot at the edge of a segment' : undefined;
}

/** Refuses what could be read in two ways, instead of cleaning it up, so the path is forwarded exactly as judged. */
export function parsePath(target: string): RequestPath {
  const refuse = (what: string): never => {
    throw invalid(`The path is ambiguous: it has ${what}`);
  };
  const [path = ''] = target.split('?', 1);
  if (!/^\/[\x21-\x7e]*$/.test(path) || target.includes('#'))
    refuse('no leading slash, or a character that must be encoded');
  const raw = path.slice(1).split('/');
  const hasTrailingSlash = raw.at(-1) === '';
  const segments = (hasTrailingSlash ? raw.slice(0, -1) : raw).map((encoded) => {
    try {
      return decodeURIComponent(encoded);
    } catch {
      return refuse('broken percent-encoding');
    }
  });
  for (const segment of segments) {
    const ambiguity = ambiguityIn(segment);
    if (ambiguity) refuse(ambiguity);
  }
  return { segments, hasTrailingSlash };
}
