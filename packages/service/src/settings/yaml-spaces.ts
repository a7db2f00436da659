// Text copied from a web page or a chat has characters that look like a space, or like nothing. To YAML they are letters.
import { CST, Lexer } from 'yaml';

const NAMES: Readonly<Record<string, string>> = {
  '\u00a0': 'no-break space',
  '\u2007': 'no-break figure space',
  '\u202f': 'narrow no-break space',
  '\u3000': 'ideographic space',
  '\u200b': 'zero-width space',
  '\u200c': 'zero-width non-joiner',
  '\u200d': 'zero-width joiner',
  '\u2060': 'zero-width word joiner',
  '\ufeff': 'zero-width no-break space',
};

const ODD = String.raw`[\u00a0\u2000-\u200d\u202f\u205f\u2060\u3000\ufeff]`;
const RUN = `${ODD}(?:[ \\t]*${ODD})*`;
const runsWhere = (...patterns: string[]): RegExp => new RegExp(patterns.join('|'), 'g');

const LINE_START = String.raw`(?<=(?:^|\n)[ \t]*)`;
// Before "# ", it turns a comment into part of the value.
const EDGES = [`${LINE_START}${RUN}`, `${RUN}(?=$|# )`];
const ANYWHERE = runsWhere(RUN);
const IN_A_VALUE = runsWhere(...EDGES);
const IN_WHAT_MAY_BE_AN_ENTRY = runsWhere(...EDGES, String.raw`(?<=(?:^|\n)[ \t]*(?:-|(?:-\s+)?[^\s:]*:))${RUN}`);

interface Token {
  type: string | null;
  source: string;
  offset: number;
}

function tokensOf(text: string): Token[] {
  const tokens: Token[] = [];
  let [offset, isScalarNext, isBlockNext] = [0, false, false];
  for (const source of new Lexer().lex(text)) {
    // The lexer's own marks, which are not in the text.
    if (!isScalarNext && [CST.DOCUMENT, CST.FLOW_END, CST.SCALAR].includes(source)) {
      isScalarNext = source === CST.SCALAR;
      continue;
    }
    const type: Token['type'] = isScalarNext ? (isBlockNext ? 'block-scalar' : 'scalar') : CST.tokenType(source);
    if (type !== 'space') tokens.push({ type, source, offset });
    isBlockNext = type === 'block-scalar-header' || (isBlockNext && !isScalarNext);
    isScalarNext = false;
    offset += source.length;
  }
  return tokens;
}

const FREE_TEXT = new Set<Token['type']>(['comment', 'single-quoted-scalar', 'double-quoted-scalar', 'block-scalar']);

export interface StraySpace {
  offset: number;
  length: number;
  message: string;
}

function describe(character: string): string {
  const code = character.charCodeAt(0).toString(16).toUpperCase().padStart(4, '0');
  const name = NAMES[character] ?? 'typographic space';
  return `${name} (U+${code}), which YAML does not take for a space. Delete it, or type a plain space`;
}

/** Each run of them that is not in quotes, a comment or the middle of a text. */
export function straySpaces(text: string): StraySpace[] {
  return tokensOf(text).flatMap(({ type, source, offset }, index, tokens) => {
    if (FREE_TEXT.has(type)) return [];
    const isText = type === 'scalar' && tokens[index + 1]?.type !== 'map-value-ind';
    const inText = tokens[index - 1]?.type === 'map-value-ind' ? IN_A_VALUE : IN_WHAT_MAY_BE_AN_ENTRY;
    return [...source.matchAll(isText ? inText : ANYWHERE)].map((run) => ({
      offset: offset + run.index,
      length: run[0].length,
      message: describe(run[0]),
    }));
  });
}
