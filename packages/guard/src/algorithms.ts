/** The signature algorithms that an access token or a DPoP proof may have: every RSA, ECDSA and EdDSA one. */
export const ALGORITHMS: readonly string[] = Object.freeze([
  ...['RS', 'PS', 'ES'].flatMap((family) => [256, 384, 512].map((bits) => family + bits)),
  'EdDSA',
  'Ed25519',
]);
