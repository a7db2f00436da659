const words = (text: string): string[] => text.trim().split(/\s+/);

/** Those of every profile, and those by which verifiers tell one kind of token from another. */
export const PROFILE_CLAIMS: ReadonlySet<string> = new Set(
  words(`iss sub aud exp nbf iat jti client_id azp sid user_name preferred_username username scope scp authorities roles
    amr attributes stamps ati gen at_hash nonce cnf typ token_use token_type active error __proto__ toJSON`),
);

/** How the user signed in, who acts for them, and the marks of other kinds of token. */
const STANDARD_CLAIMS = words('acr auth_time act may_act c_hash s_hash events authorization_details');
/** Spring reads the first. By the next four the guard tells a machine's token from a user's. The rest are Keyturn's. */
const VERIFIERS_CLAIMS = words('grant_type cid gty appid idtyp byLegacyKey tl terms');
const ACCESS_CLAIMS = [...PROFILE_CLAIMS, ...STANDARD_CLAIMS, ...VERIFIERS_CLAIMS];

// Apps read a user's roles and name from an ID token, but Spring's resource servers would take one with `user_name` or
// `authorities` for an access token. Apps admit users by the address, so it must stay the one that was verified.
const ID_CLAIMS = [...ACCESS_CLAIMS.filter((name) => !['roles', 'username'].includes(name)), 'email', 'email_verified'];

const RESPONSE_FIELDS =
  words(`access_token token_type refresh_token expires_in scope jti id_token error error_description
  error_uri issued_token_type authorization_details expires expires_at refresh_expires_in refresh_token_expires_in toJSON`);

/** In any letter case, since some JSON readers ignore it. `userName` is spared: many enhancers wrote it. */
function among(names: readonly string[]): (name: string) => boolean {
  const lowered = new Set(names.map((name) => name.toLowerCase()));
  return (name) => name in Object.prototype || (name !== 'userName' && lowered.has(name.toLowerCase()));
}

/** The names that a client's mappings cannot have. */
export const IS_RESERVED = {
  claims: among(ACCESS_CLAIMS),
  idClaims: among(ID_CLAIMS),
  responseFields: among(RESPONSE_FIELDS),
};
