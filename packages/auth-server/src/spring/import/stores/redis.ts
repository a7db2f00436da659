import { invalid, messageOf, Problem } from '@keyturn/service/problem';
import { createClient, RESP_TYPES } from '@redis/client';
import type { StoreReader, TokenStore } from './token-store.js';

const TIMEOUT_MS = 30_000;
const PAGE = '1000';
const INDEX = 'uname_to_access:';
const KEYS = { access: ['access:', 'auth:'], refresh: ['refresh:', 'refresh_auth:'] } as const;

type Send = <Reply>(...command: (string | Buffer)[]) => Promise<Reply>;

const inPattern = (text: string): string => text.replace(/[\\*?[\]^]/g, '\\$&');

/** SCAN and SSCAN may give an item twice, but leave out none that is there all the while. */
async function* pages(send: Send, command: (string | Buffer)[], ...options: string[]): AsyncGenerator<Buffer[]> {
  let cursor = '0';
  do {
    const [next, items] = await send<[Buffer, Buffer[]]>(...command, cursor, 'COUNT', PAGE, ...options);
    if (items.length > 0) yield items;
    cursor = next.toString();
  } while (cursor !== '0');
}

const keysLike = (send: Send, pattern: string): AsyncGenerator<Buffer[]> => pages(send, ['SCAN'], 'MATCH', pattern);

async function readIndex(send: Send, prefix: string, reader: StoreReader): Promise<void> {
  const readKey = async (key: Buffer): Promise<void> => {
    const name = key.toString().slice((prefix + INDEX).length);
    // Lists before Spring Security OAuth 2.3, and sets since.
    const isList = String(await send('TYPE', key)) === 'list';
    for await (const tokens of isList ? [send<Buffer[]>('LRANGE', key, '0', '-1')] : pages(send, ['SSCAN', key]))
      for (const token of tokens) reader.indexed(name, token);
  };
  for await (const keys of keysLike(send, `${inPattern(prefix + INDEX)}*`)) await Promise.all(keys.map(readKey));
}

/** Returns how many there were. */
async function readTokens(send: Send, prefix: string, kind: keyof typeof KEYS, reader: StoreReader): Promise<number> {
  const [start, authenticationStart] = KEYS[kind];
  let count = 0;
  for await (const keys of keysLike(send, `${inPattern(prefix + start)}*`)) {
    const values = keys.map((key) => key.toString().slice((prefix + start).length));
    const blobs = await send<(Buffer | null)[]>(
      'MGET',
      ...keys,
      ...values.map((v) => prefix + authenticationStart + v),
    );
    for (const [at, value] of values.entries()) {
      const [token, authentication = null] = [blobs[at], blobs[keys.length + at]];
      // It has expired, or was revoked, since the scan.
      if (!token) continue;
      reader.entry({ kind, token, authentication, isKeyOf: (found) => found === value });
      count++;
    }
  }
  return count;
}

/** An empty store would end every session of the last import, and is far more often the wrong place to look. */
async function nothingFound(send: Send, prefix: string): Promise<Problem> {
  for (const marker of ['refresh_auth:', 'auth_to_access:'])
    for await (const [key] of keysLike(send, `*${marker}*`)) {
      const found = String(key).slice(0, String(key).indexOf(marker));
      if (found !== prefix)
        return invalid(`--redis: the tokens have another prefix; give --redis-prefix ${JSON.stringify(found)}`);
    }
  return invalid('--redis: found no tokens. Is it the right database? Its number ends the URL, as in redis://host/1');
}

export interface RedisSource {
  url: string;
  password: string | undefined;
  prefix: string;
}

/** A RedisTokenStore. It only reads. */
export function redisTokenStore({ url: given, password, prefix }: RedisSource): TokenStore {
  const url = URL.parse(given);
  if (!url || !/^rediss?:$/.test(url.protocol)) throw invalid('--redis takes a redis:// or rediss:// URL');
  if (password) url.password = encodeURIComponent(password);
  return {
    name: 'redis',
    async read(reader) {
      const socket = { reconnectStrategy: false, connectTimeout: TIMEOUT_MS, socketTimeout: TIMEOUT_MS } as const;
      // The older protocol, since the Redis behind an old server may be old too.
      const client = createClient({ url: url.href, RESP: 2, socket }).on('error', () => {});
      const send: Send = (...command) =>
        client.sendCommand(command, { typeMapping: { [RESP_TYPES.BLOB_STRING]: Buffer } });
      try {
        await client.connect();
        await readIndex(send, prefix, reader);
        const counts = [
          await readTokens(send, prefix, 'access', reader),
          await readTokens(send, prefix, 'refresh', reader),
        ];
        if (counts.every((count) => count === 0)) throw await nothingFound(send, prefix);
      } catch (error) {
        if (error instanceof Problem) throw error;
        const message = messageOf(error);
        if (/^(MOVED|CROSSSLOT)/.test(message))
          throw invalid('--redis: this is a Redis Cluster; copy its keys into a single Redis, and import from that');
        // What Redis quotes may be a key, and so a token.
        throw invalid(`--redis: ${message.replace(/['`].*/s, '…')}`);
      } finally {
        if (client.isOpen) client.destroy();
      }
    },
  };
}
