/** The part of a request that the guard reads. Node's `IncomingMessage` is one, and so is a framework's request. */
export interface GuardRequest {
  /** Names in lower case. */
  readonly headers: Readonly<Record<string, string | string[] | undefined>>;
  /** The path and query. */
  readonly url?: string | undefined;
  /** A DPoP proof needs this and `url`. */
  readonly method?: string | undefined;
  /** The scheme that the caller used, if it is not the socket's. The option `publicUrl` comes before it. */
  readonly protocol?: string | undefined;
  /** The host and port that the caller used, if they are not the `Host` header's. `publicUrl` comes before it. */
  readonly host?: string | undefined;
}
