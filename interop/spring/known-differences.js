// Every way in which Keyturn's answers differ from the old server's. The guide must name each.

const NEW_CLAIMS = ['+iss', '+sub', '+iat', '+stamps'];
const NEW_USER_CLAIMS = [...NEW_CLAIMS, '+sid', '+amr'];
const REQUEST_DETAILS = ['remoteAddress', 'sessionId', 'tokenValue', 'decodedDetails'].map(
  (name) => `-details.${name}`,
);
const OTHER_WORDS = ['~error_description'];
/** Spring answers these with Boot's error page. */
const BAD_CLIENT = ['error: Unauthorized → invalid_client', '+error_description', '-timestamp', '-status', '-path'];

const ALWAYS = {
  'check_token, user': NEW_USER_CLAIMS,
  'check_token, client': NEW_CLAIMS,
  '/user, user': REQUEST_DETAILS,
  '/user, client': REQUEST_DETAILS,
  '/user, old token': REQUEST_DETAILS,
  'error, wrong client secret': BAD_CLIENT,
  'error, unknown client': BAD_CLIENT,
  'error, no client credentials': BAD_CLIENT,
  'error, wrong client secret at check_token': BAD_CLIENT,
  'error, no grant type': OTHER_WORDS,
  'error, unknown grant type': OTHER_WORDS,
  'error, grant that the client lacks': [
    'HTTP status: 401 → 400',
    'error: invalid_client → unauthorized_client',
    ...OTHER_WORDS,
  ],
  'error, scope that the client lacks': ['-scope', ...OTHER_WORDS],
  'error, another client’s refresh token': OTHER_WORDS,
  'error, unknown code': OTHER_WORDS,
  'error, GET of the token endpoint': OTHER_WORDS,
  'error, unknown token at /user': OTHER_WORDS,
};

const FROM_JWTS = {
  ...ALWAYS,
  'JWT, user': ['+header.kid', ...NEW_USER_CLAIMS],
  'JWT, client': ['+header.kid', ...NEW_CLAIMS],
  'error, unknown refresh token': ['HTTP status: 401 → 400', 'error: invalid_token → invalid_grant', ...OTHER_WORDS],
  'error, unknown token at check_token': OTHER_WORDS,
};

/** A store kept the token request, and the old `/user` showed it. */
const STORED_REQUEST = [
  ...REQUEST_DETAILS,
  '+oauth2Request.requestParameters.client_id',
  '-oauth2Request.requestParameters.grant_type',
  '~oauth2Request.grantType',
];
const STORED_SIGN_IN = [
  ...STORED_REQUEST,
  '-oauth2Request.requestParameters.username',
  '~oauth2Request.authorities',
  '~userAuthentication.credentials',
  '~userAuthentication.details',
];

const FROM_A_STORE = {
  ...ALWAYS,
  'token, password': ['+jti'],
  'token, sms': ['+jti'],
  'token, code': ['+jti'],
  'token, client': ['+jti'],
  'token, refresh': ['+jti'],
  'check_token, user': [...NEW_USER_CLAIMS, '+jti'],
  'check_token, client': [...NEW_CLAIMS, '+jti'],
  'check_token, old token': ['+jti'],
  '/user, client': STORED_REQUEST,
  '/user, user': [
    ...STORED_SIGN_IN,
    '~oauth2Request.refresh',
    '~oauth2Request.refreshTokenRequest',
    '-principal.password',
    '-userAuthentication.principal.password',
  ],
  '/user, old token': [...STORED_SIGN_IN, '-principal.password', '-userAuthentication.principal.password'],
  token_key: ['HTTP status: 404 → 200', '+alg', '+value', '-error', '-timestamp', '-status', '-path'],
  'error, unknown refresh token': OTHER_WORDS,
};

const sorted = (lists) =>
  Object.fromEntries(Object.entries(lists).map(([question, list]) => [question, list.toSorted()]));

export const KNOWN_DIFFERENCES = {
  hmac: sorted({ ...FROM_JWTS, token_key: ['~alg', '~value'] }),
  rsa: sorted(FROM_JWTS),
  jdbc: sorted(FROM_A_STORE),
  redis: sorted(FROM_A_STORE),
};
