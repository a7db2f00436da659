import type { TokenStoreName } from '../../stored-tokens.js';

/** A token and its authentication, both Java-serialized. They may hold secrets. */
export interface StoreEntry {
  kind: 'access' | 'refresh';
  token: Buffer | null;
  authentication: Buffer | null;
  /** Whether Spring would find the entry when it is shown this token. */
  isKeyOf(value: string): boolean;
  /** The user's name, where Spring wrote it down beside the token. */
  username?: string | undefined;
}

export interface StoreReader {
  /** An entry of Redis's index of users, whose key is the client's id, a colon and the user's name. */
  indexed(key: string, accessToken: Buffer): void;
  entry(entry: StoreEntry): void;
}

export interface TokenStore {
  name: TokenStoreName;
  /** Gives the index first, then the access tokens, then the refresh tokens: each tells names that the next lacks. */
  read(reader: StoreReader): Promise<void>;
}
