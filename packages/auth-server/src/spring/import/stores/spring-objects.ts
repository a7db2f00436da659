import { invalid } from '@keyturn/service/problem';
import { type JavaObject, type JavaValue, readJavaStream } from '../java/stream.js';
import { dateMsOf, entriesOf, fieldOf, itemsOf, objectIn, textOf } from '../java/values.js';

// The objects that Spring Security OAuth's token stores serialize. Only the fields that are named here are read.

const SECURITY = 'org.springframework.security';
const ACCESS_TOKEN = `${SECURITY}.oauth2.common.DefaultOAuth2AccessToken`;
const REFRESH_TOKEN = `${SECURITY}.oauth2.common.DefaultOAuth2RefreshToken`;
const EXPIRING_REFRESH_TOKEN = `${SECURITY}.oauth2.common.DefaultExpiringOAuth2RefreshToken`;
const AUTHENTICATION = `${SECURITY}.oauth2.provider.OAuth2Authentication`;
const BASE_REQUEST = `${SECURITY}.oauth2.provider.BaseRequest`;
const REQUEST = `${SECURITY}.oauth2.provider.OAuth2Request`;
const WITH_AUTHORITIES = `${SECURITY}.authentication.AbstractAuthenticationToken`;
const SIMPLE_AUTHORITY = `${SECURITY}.core.authority.SimpleGrantedAuthority`;

export interface SpringToken {
  value: string;
  /** Null if it never expires. */
  expiresAtMs: number | null;
}

export interface SpringAccessToken extends SpringToken {
  scopes: string[];
  refreshToken: string | undefined;
  /** What a TokenEnhancer added. */
  additions: [name: string, value: JavaValue][];
}

export interface SpringAuthentication {
  clientId: string;
  scopes: string[];
  audiences: string[];
  /** Null if they are of the app's own class, whose name for them is code. */
  authorities: string[] | null;
  /** Undefined for a client's own token. */
  user: JavaObject | undefined;
  /** The name as it was typed into a password grant. */
  typedName: string | undefined;
}

function required<Value>(value: Value | undefined, what: string): Value {
  if (value === undefined) throw invalid(`its ${what} is not as Spring writes it`);
  return value;
}

const textsIn = (value: JavaValue | undefined, what: string): string[] =>
  value === null ? [] : required(itemsOf(value), what).map((item) => required(textOf(item), what));

const expiryIn = (date: JavaValue | undefined): number | null =>
  date === null ? null : required(dateMsOf(date), 'expiry');

export function readAccessToken(bytes: Buffer): SpringAccessToken {
  const token = readJavaStream(bytes);
  const field = (name: string): JavaValue | undefined => fieldOf(token, ACCESS_TOKEN, name);
  return {
    value: required(textOf(field('value')), 'access token'),
    expiresAtMs: expiryIn(field('expiration')),
    scopes: textsIn(field('scope'), 'scope'),
    refreshToken: textOf(fieldOf(field('refreshToken'), REFRESH_TOKEN, 'value')),
    additions: (entriesOf(field('additionalInformation')) ?? []).map(([name, value]) => [textOf(name) ?? '', value]),
  };
}

export function readRefreshToken(bytes: Buffer): SpringToken {
  const token = readJavaStream(bytes);
  const value = required(textOf(fieldOf(token, REFRESH_TOKEN, 'value')), 'refresh token');
  // A subclass of the app's may keep an expiry of its own, which must not be read as "never".
  const neverExpires = objectIn(token)?.className === REFRESH_TOKEN;
  return { value, expiresAtMs: neverExpires ? null : expiryIn(fieldOf(token, EXPIRING_REFRESH_TOKEN, 'expiration')) };
}

function authoritiesIn(collection: JavaValue | undefined): string[] | null {
  const names = itemsOf(collection)?.map((item) => textOf(fieldOf(item, SIMPLE_AUTHORITY, 'role')));
  return names?.every((name) => name !== undefined) ? names : null;
}

/** Any request may carry a parameter called `username`. Only in a password grant was it checked. */
function typedNameIn(request: JavaValue | undefined): string | undefined {
  const parameters = entriesOf(fieldOf(request, BASE_REQUEST, 'requestParameters')) ?? [];
  const parameter = (name: string): string | undefined => textOf(parameters.find(([key]) => textOf(key) === name)?.[1]);
  // The implicit grant stores the parameters of the browser's request, grant_type included.
  return parameter('grant_type') === 'password' && parameter('response_type') === undefined
    ? parameter('username')
    : undefined;
}

export function readAuthentication(bytes: Buffer): SpringAuthentication {
  const authentication = readJavaStream(bytes);
  const request = fieldOf(authentication, AUTHENTICATION, 'storedRequest');
  const clientId = required(textOf(fieldOf(request, BASE_REQUEST, 'clientId')), 'authentication');
  const user = fieldOf(authentication, AUTHENTICATION, 'userAuthentication');
  return {
    clientId,
    scopes: textsIn(fieldOf(request, BASE_REQUEST, 'scope'), 'scope'),
    audiences: textsIn(fieldOf(request, REQUEST, 'resourceIds'), 'list of resource ids'),
    authorities: authoritiesIn(fieldOf(authentication, WITH_AUTHORITIES, 'authorities')),
    user: user === null ? undefined : required(objectIn(user), 'user'),
    typedName: typedNameIn(request),
  };
}
