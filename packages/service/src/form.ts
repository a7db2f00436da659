import { invalid } from './problem.js';

export type Parameters = Record<string, string | undefined>;

/** Adds fields to `parameters`. A repeat is refused, because two readers might each take a different one. */
export function collectParameters(
  fields: Iterable<[string, string]>,
  parameters: Parameters = Object.create(null),
): Parameters {
  for (const [name, value] of fields) {
    const shown = /^\w{1,40}$/.test(name) ? `The parameter ${name}` : 'A parameter';
    if (parameters[name] !== undefined) throw invalid(`${shown} is given twice`);
    if (value.includes('\0')) throw invalid(`${shown} has a NUL character`);
    parameters[name] = value;
  }
  return parameters;
}

/** Reads a form or a query string. */
export function parseForm(text: string, parameters?: Parameters): Parameters {
  try {
    // URLSearchParams would turn broken UTF-8 into U+FFFD, and so many passwords into one.
    for (const escapes of text.match(/(?:%[0-9a-f]{2})+/gi) ?? []) decodeURIComponent(escapes);
  } catch {
    throw invalid('A parameter is not valid UTF-8');
  }
  // It would also garble unescaped letters in a value with a stray %, as `curl -d` can send, and drop a leading ?.
  return collectParameters(new URLSearchParams(text.replace(/^\?|\P{ASCII}+/gu, encodeURIComponent)), parameters);
}
