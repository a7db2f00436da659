import iconv from 'iconv-lite';

// Writes what Java's ObjectOutputStream would, for the classes in a Spring token store. Real servers' bytes are read
// by the suites that have SPRING_TEST_DATA, and by interop/spring.

const SECURITY = 'org.springframework.security';
const PRIMITIVES = { boolean: 'Z', number: 'I', bigint: 'J' };

const sized = (size, write) => {
  const bytes = Buffer.alloc(size);
  write(bytes);
  return bytes;
};
const short = (value) => sized(2, (bytes) => bytes.writeUInt16BE(value));
const int = (value) => sized(4, (bytes) => bytes.writeInt32BE(value));
const long = (value) => sized(8, (bytes) => bytes.writeBigInt64BE(BigInt(value)));
const utf = (text) => {
  const bytes = /^[ -~]*$/.test(text) ? Buffer.from(text) : iconv.encode(text, 'cesu8');
  return Buffer.concat([short(bytes.length), bytes]);
};

/** Each part is `[className, fields, extras]`, from the topmost class down. */
export const object = (...parts) => ({ parts });
export const date = (ms) => (ms === null ? null : object(['java.util.Date', {}, [long(ms)]]));
export const list = (items) => object(['java.util.ArrayList', { size: items.length }, [int(items.length), ...items]]);
export const map = (record) => object(['java.util.HashMap', {}, [long(0), ...Object.entries(record).flat()]]);
export const boxed = (value) => object(['java.lang.Number', {}], ['java.lang.Long', { value: BigInt(value) }]);
const set = (items) => object(['java.util.HashSet', {}, [Buffer.alloc(12), ...items]], ['java.util.LinkedHashSet', {}]);
const unmodifiable = (c) =>
  object(['java.util.Collections$UnmodifiableCollection', { c }], ['java.util.Collections$UnmodifiableSet', {}]);

export function serialize(root) {
  const out = [Buffer.from('aced0005', 'hex')];
  const tag = (byte) => out.push(Buffer.of(byte));
  function describe(parts) {
    if (parts.length === 0) return tag(0x70);
    const [name, fields, extras] = parts.at(-1);
    out.push(Buffer.of(0x72), utf(name), long(1), Buffer.of(extras ? 3 : 2), short(Object.keys(fields).length));
    for (const [field, value] of Object.entries(fields)) {
      out.push(Buffer.from(PRIMITIVES[typeof value] ?? 'L'), utf(field));
      if (!PRIMITIVES[typeof value]) write('Ljava/lang/Object;');
    }
    tag(0x78);
    describe(parts.slice(0, -1));
  }
  function write(value) {
    if (value === null || value === undefined) tag(0x70);
    else if (typeof value === 'string') out.push(Buffer.of(0x74), utf(value));
    else if (typeof value === 'boolean') tag(Number(value));
    else if (typeof value === 'number') out.push(int(value));
    else if (typeof value === 'bigint') out.push(long(value));
    else if (Buffer.isBuffer(value)) out.push(Buffer.of(0x77, value.length), value);
    else {
      tag(0x73);
      describe(value.parts);
      for (const [, fields, extras] of value.parts) {
        for (const item of [...Object.values(fields), ...(extras ?? [])]) write(item);
        if (extras) tag(0x78);
      }
    }
  }
  write(root);
  return Buffer.concat(out);
}

export const springUser = (username, ...subclasses) =>
  object([`${SECURITY}.core.userdetails.User`, { enabled: true, password: null, username }], ...subclasses);

export function refreshToken(value, expiresAtMs) {
  const expiring = [`${SECURITY}.oauth2.common.DefaultExpiringOAuth2RefreshToken`, { expiration: date(expiresAtMs) }];
  return object(
    [`${SECURITY}.oauth2.common.DefaultOAuth2RefreshToken`, { value }],
    ...(expiresAtMs === null ? [] : [expiring]),
  );
}

export const accessToken = (value, expiresAtMs, { scopes, refresh, added = {} }) =>
  object([
    `${SECURITY}.oauth2.common.DefaultOAuth2AccessToken`,
    {
      additionalInformation: map(added),
      expiration: date(expiresAtMs),
      refreshToken: refresh,
      scope: unmodifiable(set(scopes)),
      tokenType: 'bearer',
      value,
    },
  ]);

export function authentication({ clientId, scopes, audiences, authorities, principal, parameters, details = {} }) {
  const roles = authorities.map((role) => object([`${SECURITY}.core.authority.SimpleGrantedAuthority`, { role }]));
  const base = [
    `${SECURITY}.authentication.AbstractAuthenticationToken`,
    { authenticated: true, authorities: unmodifiable(list(roles)), details: map(details) },
  ];
  const storedRequest = object(
    [`${SECURITY}.oauth2.provider.BaseRequest`, { clientId, requestParameters: map(parameters), scope: set(scopes) }],
    [`${SECURITY}.oauth2.provider.OAuth2Request`, { approved: true, resourceIds: set(audiences) }],
  );
  const userAuthentication =
    principal &&
    object(base, [`${SECURITY}.authentication.UsernamePasswordAuthenticationToken`, { credentials: null, principal }]);
  return object(base, [`${SECURITY}.oauth2.provider.OAuth2Authentication`, { storedRequest, userAuthentication }]);
}
