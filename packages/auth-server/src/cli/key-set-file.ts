import { invalid } from '@keyturn/service/problem';
import { readNamedFile } from '@keyturn/service/settings/load';
import { decodeFile } from '@keyturn/service/text';
import { isWebUri } from '../clients/uris.js';

const FORM = '--jwks takes a JWK set, as in {"keys": [{"kty": "EC", …}]}, or one JWK';

function jsonIn(text: string, file: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    // The parser's message would quote the file, which may hold a private key.
    const cause = text.includes('-----BEGIN')
      ? 'is PEM, which docs/client-keys.md shows how to convert'
      : text.trim() === ''
        ? 'is empty'
        : 'is not valid JSON';
    throw invalid(`${file} ${cause}. ${FORM}`);
  }
}

/** A JWK set, or one key by itself, as most tools write it. */
export async function readKeySetFile(file: string): Promise<object> {
  if (isWebUri(file)) throw invalid('--jwks takes a file. Give a URL as --jwks-uri');
  const json = jsonIn(await decodeFile(readNamedFile(file, '--jwks'), file), file);
  if (typeof json !== 'object' || json === null || !('keys' in json || 'kty' in json))
    throw invalid(`${file} has neither "keys" nor "kty". ${FORM}`);
  return 'keys' in json ? json : { keys: [json] };
}
