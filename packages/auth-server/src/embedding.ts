/** What a source knows of a user. */
export interface Identity {
  /**
   * The source's own id for this person, which never changes and is never given to anyone else. Without it, the next
   * holder of a name becomes the same user.
   */
  stableId?: string | undefined;
  /** The name as the source spells it. It may differ from the name given in letter case only. */
  username?: string | undefined;
  email?: string | undefined;
  /** The source has proved that the address is the user's. */
  emailVerified?: boolean | undefined;
  authorities?: readonly string[] | undefined;
  /** Used when neither the source nor Keyturn gives the user an authority. */
  fallbackAuthorities?: readonly string[] | undefined;
  /** At most 2,048 bytes as JSON. They go into the token, where its holder can read them. */
  attributes?: Readonly<Record<string, unknown>> | undefined;
}

export type SignInResult =
  | { outcome: 'accepted'; identity: Identity }
  | { outcome: 'rejected'; reason: 'bad-credentials' | 'disabled' | 'locked' }
  | { outcome: 'unknown-user' };

/** A place where passwords are checked. A wrong password is a value; only an outage throws. */
export interface SignInSource {
  /** Stored with each of its users, so it must not change. */
  readonly name: string;
  signIn(username: string, password: string): Promise<SignInResult>;
  /** Asked at each refresh and code exchange. Without it, a user stays as they were at their last sign-in. */
  lookUp?(username: string): Promise<SignInResult>;
}

export interface ClaimsContext {
  clientId: string;
  scopes: readonly string[];
  /** Absent for a client's own token. */
  user:
    | {
        id: string;
        username: string;
        email: string | null;
        firstName: string | null;
        lastName: string | null;
        authorities: readonly string[];
        /** Those stored in Keyturn. */
        attributes: Readonly<Record<string, string>>;
      }
    | undefined;
}

/** A token request with a custom `grant_type`. Its client has been authenticated, and may use this grant. */
export interface CustomGrantRequest {
  grantType: string;
  clientId: string;
  /** As the client sent them, less `grant_type`, the client's credentials and the second factor. */
  parameters: Readonly<Record<string, string>>;
}

/**
 * Names the user whose credential the parameters are, or returns nothing to refuse them. It need not check whether
 * the user is enabled or has a second factor. A throw answers 503.
 * @example async ({ parameters }) => ((await codes.spend(parameters.phone, parameters.code)) ? { username: parameters.phone } : undefined)
 */
export type CustomGrantHook = (request: CustomGrantRequest) => CustomGrantAnswer | Promise<CustomGrantAnswer>;

type CustomGrantAnswer = { username: string } | undefined | null;

export interface Extensions {
  /** By `grant_type`. A `customGrants` entry of the same name, with no `url`, gives its options. */
  grants?: Readonly<Record<string, CustomGrantHook>>;
  /** Extra claims for every access token. A reserved claim is left as Keyturn sets it, and its name is logged once. */
  claims?: (context: ClaimsContext) => Record<string, unknown> | Promise<Record<string, unknown>>;
  /** Each is tried where `signIn` has `{ type: custom, name }`, or else after the configured sources. */
  sources?: readonly SignInSource[];
}

export interface ServerOptions extends Extensions {
  /** The `KEYTURN_…` settings. Default: `process.env`. */
  env?: Readonly<Record<string, string | undefined>>;
  demo?: boolean;
}

export interface Server {
  url: string;
  reloadCertificate(): void;
  close(): Promise<void>;
}
