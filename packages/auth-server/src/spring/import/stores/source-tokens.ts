import { invalid, Problem } from '@keyturn/service/problem';
import { digestOf } from '../../../storage/ids.js';
import { username as validName } from '../../../users/fields.js';
import { FAR_MS, isJwt, type StoredToken, sessionKeyOf, type TokenStoreName } from '../../stored-tokens.js';
import type { Findings } from '../findings.js';
import { plainDataOf } from '../java/values.js';
import { Scratch } from '../scratch.js';
import {
  readAccessToken,
  readAuthentication,
  readRefreshToken,
  type SpringAccessToken,
  type SpringAuthentication,
} from './spring-objects.js';
import type { StoreEntry, StoreReader, TokenStore } from './token-store.js';
import type { TokenTally } from './token-tally.js';
import { UserNames } from './user-names.js';

const MAX_ADDED_VALUES = 500;
const MAX_ADDED_BYTES = 4096;
/** Keyturn sets these, or would act on them. */
const DECIDING_NAME =
  /^(sub|sid|stamps|gen|ati|at_hash|active|error|client_id|exp|user_name|aud|scope|authorities|__proto__|toJSON)$/;
const SECRET_NAME = /token|secret|passw|pwd|credential|jwt|hash|salt|(api|access|private|session).?key/i;
/** For a principal that is no UserDetails, Spring's name is its toString(), which may show the password. */
const PRINTED_OBJECT = /[({[].*=|\.[A-Z][\w$]*@[0-9a-f]{1,8}$/s;

const hasSecretMember = (data: unknown): boolean =>
  typeof data === 'object' &&
  data !== null &&
  Object.entries(data).some(([name, value]) => SECRET_NAME.test(name) || hasSecretMember(value));

const SCHEMA = `
  create table tokens (digest text primary key, token text) without rowid;
  create table owners (digest text primary key, key text) without rowid;
  create table accessExpiries (refreshDigest text primary key, atMs integer) without rowid`;

/** One store's unexpired tokens, as digests and the few facts that Keyturn keeps. Any number take the same memory. */
export class SourceTokens implements StoreReader {
  readonly #scratch = new Scratch(SCHEMA);
  readonly #names = new UserNames();
  readonly name: TokenStoreName;
  count = 0;
  hasJwts = false;
  #readable = 0;
  #firstFault: string | undefined;

  constructor(
    private readonly store: TokenStore,
    private readonly tally: TokenTally,
    private readonly findings: Findings,
    /** What expired before this is left out. */
    private readonly nowMs: number,
  ) {
    this.name = store.name;
  }

  async read(): Promise<void> {
    await this.store.read(this);
    if (this.#readable === 0 && this.#firstFault)
      throw invalid(`No stored token can be read, so nothing was imported. Of the first: ${this.#firstFault}`);
    if (this.hasJwts)
      this.findings.note('The store holds JWTs. Only those in it are accepted; APIs that verify them need the old key');
  }

  indexed(key: string, accessToken: Buffer): void {
    if (PRINTED_OBJECT.test(key)) return;
    try {
      const { value, refreshToken } = readAccessToken(accessToken);
      for (const token of [value, refreshToken]) if (token !== undefined) this.#setOwner(token, key);
    } catch (error) {
      // The token's own entry is counted, with the cause.
      if (!(error instanceof Problem) || error.kind === 'unavailable') throw error;
    }
  }

  entry(entry: StoreEntry): void {
    try {
      const reason = this.#take(entry);
      this.#readable++;
      if (reason) this.tally.lose(entry.kind, reason);
    } catch (error) {
      if (!(error instanceof Problem) || error.kind === 'unavailable') throw error;
      this.#firstFault ??= error.message;
      this.tally.lose(entry.kind, error.message);
    }
  }

  #setOwner(token: string, key: string): void {
    this.#scratch.run('insert or ignore into owners values (?, ?)', digestOf(token), key);
  }

  #ownerOf(digest: string, { clientId }: SpringAuthentication): string | undefined {
    const [row] = this.#scratch.rows<{ key: string }>('select key from owners where digest = ?', digest);
    return row?.key.startsWith(`${clientId}:`) ? row.key.slice(clientId.length + 1) : undefined;
  }

  /** Returns why the token is left out, if it is. */
  #take({ kind, isKeyOf, ...entry }: StoreEntry): string | undefined {
    if (!entry.token || !entry.authentication)
      throw invalid('the token or its authentication is missing or not binary');
    const access = kind === 'access' ? readAccessToken(entry.token) : undefined;
    const { value, expiresAtMs: expiry } = access ?? readRefreshToken(entry.token);
    if (!isKeyOf(value)) throw invalid('it is stored under another token’s id');
    const authentication = readAuthentication(entry.authentication);
    const { clientId, audiences, authorities, user, typedName } = authentication;
    const digest = digestOf(value);

    // An expired access token still tells whose its refresh token is.
    const beside = entry.username ?? this.#ownerOf(digest, authentication);
    const written = user && beside !== undefined && !PRINTED_OBJECT.test(beside) ? beside : undefined;
    if (user && written !== undefined) this.#names.learn(user, written);
    if (written !== undefined && access?.refreshToken) this.#setOwner(access.refreshToken, `${clientId}:${written}`);
    const expiresAtMs = Math.min(expiry ?? FAR_MS, FAR_MS);
    if (expiresAtMs <= this.nowMs) return 'it has expired';
    this.hasJwts ||= isJwt(value);
    if (!user && !access) return 'it is a client’s own, which Spring never hands out';
    // Trimmed, as the users' own names are.
    const username = user && (written ?? this.#names.find(user, typedName))?.trim();
    if (user && !validName.safeParse(username).success) return 'the store does not tell whose it is';

    const { scopes } = access ?? authentication;
    const token: StoredToken = { kind, clientId, username, scopes, expiresAtMs };
    if (access) Object.assign(token, { audiences, authorities }, this.#accessDetails(access, expiresAtMs));
    else token.accessExpiresAtMs = this.#lastAccessExpiryMs(digest);
    this.count += this.#scratch.run('insert or ignore into tokens values (?, ?)', digest, JSON.stringify(token));
    return undefined;
  }

  #lastAccessExpiryMs(refreshDigest: string): number | undefined {
    const sql = 'select atMs from accessExpiries where refreshDigest = ?';
    return this.#scratch.rows<{ atMs: number }>(sql, refreshDigest)[0]?.atMs;
  }

  #accessDetails({ refreshToken, additions }: SpringAccessToken, expiresAtMs: number): Partial<StoredToken> {
    if (refreshToken !== undefined)
      this.#scratch.run(
        'insert into accessExpiries values (?, ?) on conflict do update set atMs = max(atMs, excluded.atMs)',
        digestOf(refreshToken),
        expiresAtMs,
      );
    const kept: [string, unknown][] = [];
    for (const [name, value] of additions) {
      if (name === 'jti') continue;
      const data = DECIDING_NAME.test(name) ? undefined : plainDataOf(value, MAX_ADDED_VALUES);
      const fits = JSON.stringify([...kept, name, data]).length <= MAX_ADDED_BYTES;
      if (data !== undefined && fits && !hasSecretMember({ [name]: data })) {
        kept.push([name, data]);
        this.findings.noteEach(
          'A TokenEnhancer added claims, which new tokens lack until you map them with clients update --claim',
          name,
        );
      } else
        this.findings.noteEach(
          'Claims left out of the old access tokens, as reserved, secret, too large or not plain data',
          name,
        );
    }
    return {
      sessionKey: refreshToken && sessionKeyOf(refreshToken),
      claims: kept.length > 0 ? Object.fromEntries(kept) : undefined,
    };
  }

  /** By digest. */
  *batches(size: number): Generator<Map<string, StoredToken>> {
    const sql = 'select digest, token from tokens where digest > ? order by digest limit ?';
    for (let after: string | undefined = ''; after !== undefined; ) {
      const rows: { digest: string; token: string }[] = this.#scratch.rows(sql, after, size);
      if (rows.length > 0) yield new Map(rows.map(({ digest, token }) => [digest, JSON.parse(token)]));
      after = rows.at(-1)?.digest;
    }
  }

  close(): void {
    this.#scratch.close();
  }
}
