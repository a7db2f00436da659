import type { StoredToken } from '../../stored-tokens.js';

export interface TokenCounts {
  kept: number;
  /** Of users whom Keyturn has not met. A directory is asked for them at the token's first use. */
  unchecked?: number;
  /** By cause. */
  lost: Record<string, number>;
}

/** What the import reports of the stored tokens. A session is a refresh token. */
export class TokenTally {
  readonly sessions: TokenCounts = { kept: 0, lost: {} };
  readonly accessTokens: TokenCounts = { kept: 0, lost: {} };

  #countsOf(kind: StoredToken['kind']): TokenCounts {
    return kind === 'access' ? this.accessTokens : this.sessions;
  }

  keep(kind: StoredToken['kind'], isUserKnown: boolean): void {
    const counts = this.#countsOf(kind);
    if (isUserKnown) counts.kept++;
    else counts.unchecked = (counts.unchecked ?? 0) + 1;
  }

  lose(kind: StoredToken['kind'], cause: string): void {
    const { lost } = this.#countsOf(kind);
    lost[cause] = (lost[cause] ?? 0) + 1;
  }
}
