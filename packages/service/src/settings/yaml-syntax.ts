import { isDeepStrictEqual } from 'node:util';
import { type Document, isMap, isNode, isScalar, LineCounter, parseDocument, visit, type YAMLError } from 'yaml';
import type { z } from 'zod';
import { invalid, type Problem } from '../problem.js';
import type { YamlFile } from './yaml.js';
import { type StraySpace, straySpaces } from './yaml-spaces.js';

interface Mistake {
  offset: number;
  message: string;
}

// Pretty errors quote the source, which may hold a secret.
const OPTIONS = { prettyErrors: false, merge: true, logLevel: 'error' } as const;

const UNQUOTED_VALUE_ERRORS = new Set(['MISSING_CHAR', 'TAG_RESOLVE_FAILED', 'UNEXPECTED_TOKEN']);
/** After these the parser still knows where it is. After any other, it may stumble over lines that are right. */
const CONTAINED_ERRORS = new Set(['BAD_DQ_ESCAPE', 'BAD_SCALAR_START', 'DUPLICATE_KEY', 'TAG_RESOLVE_FAILED']);

function describeError({ code, pos }: YAMLError): Mistake {
  if (code === 'MULTIPLE_DOCS') return { offset: pos[0], message: 'begins a second document. Join them into one' };
  const advice = UNQUOTED_VALUE_ERRORS.has(code)
    ? '. Put a value in quotes if it starts with ! or has { } [ ] or a comma'
    : '';
  return { offset: pos[0], message: `not valid YAML (${code.toLowerCase().replaceAll('_', ' ')})${advice}` };
}

function distinctErrors({ errors, warnings }: Document, lines: LineCounter): Mistake[] {
  const distinct: Mistake[] = [];
  let lostUntilLine = 0;
  for (const error of [...errors, ...warnings].sort((a, b) => a.pos[0] - b.pos[0])) {
    const [first, last] = [lines.linePos(error.pos[0]).line, lines.linePos(error.pos[1]).line];
    const isContained = CONTAINED_ERRORS.has(error.code);
    const isEcho = first <= lostUntilLine || (lostUntilLine > 0 && error.code === 'UNEXPECTED_TOKEN');
    if (isContained || !isEcho) distinct.push(describeError(error));
    if (!isContained) lostUntilLine = Math.max(lostUntilLine, last + 1);
  }
  return distinct;
}

/** Valid syntax that cannot be what was meant. */
function unquotedValues(document: Document): Mistake[] {
  const mistakes: Mistake[] = [];
  const anchors = new Set<string | undefined>();
  visit(document, {
    Alias(_key, { source, range }) {
      const message = 'has an alias that leads nowhere; quote values that start with *';
      if (!anchors.has(source)) mistakes.push({ offset: range?.[0] ?? 0, message });
    },
    Value(_key, node) {
      anchors.add(node.anchor);
      // "! isAnonymous()" is the text "isAnonymous()".
      const message = 'YAML drops the ! before this value. Put both in quotes';
      if (isScalar(node) && node.tag === '!') mistakes.push({ offset: node.range?.[0] ?? 0, message });
    },
  });
  return mistakes;
}

/** As after a number or a URL, which are trimmed. Such a file has always worked, and must go on working. */
function changeNothing(strays: StraySpace[], text: string, schema: z.ZodType): boolean {
  const without = strays.reduceRight(
    (rest, { offset, length }) => rest.slice(0, offset) + rest.slice(offset + length),
    text,
  );
  const [asWritten, asMeant] = [text, without].map((source) => {
    const document = parseDocument(source, OPTIONS);
    const isReadable = document.errors.length + unquotedValues(document).length === 0;
    return isReadable ? schema.safeParse(document.toJS()).data : undefined;
  });
  return asWritten !== undefined && isDeepStrictEqual(asWritten, asMeant);
}

export function parseYaml(text: string, file: string, schema?: z.ZodType): YamlFile {
  const lines = new LineCounter();
  const document = parseDocument(text, { ...OPTIONS, lineCounter: lines });
  const at = (offset: number): string => `${file}:${lines.linePos(offset).line}:${lines.linePos(offset).col}`;
  const refusal = (mistakes: Mistake[]): Problem =>
    invalid(mistakes.map(({ offset, message }) => `${at(offset)}: ${message}`).join('; '));

  // Alone, because the syntax errors that they cause point to the wrong places.
  const strays = straySpaces(text);
  if (strays.length > 0 && !(schema && changeNothing(strays, text, schema))) throw refusal(strays);
  const mistakes = [...distinctErrors(document, lines), ...unquotedValues(document)]
    .sort((a, b) => a.offset - b.offset)
    .filter(({ offset }, index, all) => index === 0 || text.slice(all[index - 1]?.offset, offset).includes('\n'));
  if (mistakes.length > 0) throw refusal(mistakes);

  let values: unknown;
  try {
    values = document.toJS() ?? {};
  } catch {
    throw invalid(`${file}: has too many aliases, or a << that is not given "name: value" pairs`);
  }
  if (typeof values !== 'object' || Array.isArray(values)) throw invalid(`${file}: must hold "name: value" pairs`);

  const locate: YamlFile['locate'] = (path, offset) => {
    const node = document.getIn(path, true);
    if (!isNode(node) || !node.range) return path.length > 0 ? locate(path.slice(0, -1)) : at(0);
    const [start] = node.range;
    return at(offset === undefined ? start : start + offset + (/['"]/.test(text.charAt(start)) ? 1 : 0));
  };
  const locateKey: YamlFile['locateKey'] = (path) => {
    const parent = document.getIn(path.slice(0, -1), true);
    const key = (isMap(parent) ? parent.items : []).find((pair) => String(pair.key) === String(path.at(-1)))?.key;
    return isNode(key) && key.range ? at(key.range[0]) : locate(path);
  };
  return { values: values as Record<string, unknown>, locate, locateKey };
}
