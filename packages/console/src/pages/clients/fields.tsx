import type { Client } from '@keyturn/auth-server/admin-answers';
import { mistake } from '../../api/refusal.js';
import { TextArea } from '../../forms/controls.js';
import { type Field, fieldOf } from '../../forms/fields.js';
import { flag, type Kind, list, oneOf, optionalText, pairs, someOf, text } from '../../forms/kinds.js';
import { Tags } from '../../parts/text.js';

const field = fieldOf<Client>();

const keySet: Kind<Client['jwks']> = {
  show: (set) => (
    <Tags names={set?.keys.map(({ kid, kty, crv }) => [crv ?? kty, kid].filter(Boolean).join(' ')) ?? []} />
  ),
  control: (props) => <TextArea {...props} />,
  toText: (set) => (set ? JSON.stringify(set, null, 2) : ''),
  fromText(typed, name) {
    if (typed.trim() === '') return null;
    try {
      const json = JSON.parse(typed);
      if (json.kty || Array.isArray(json.keys)) return json.kty ? { keys: [json] } : json;
    } catch {
      // The parser's own message quotes the text, which could be a private key.
    }
    throw mistake(name, 'must be JSON of the form {"keys": […]}');
  },
};

export const KEY_FIELDS = [
  field(
    'jwks',
    'Public keys',
    keySet,
    'A JWK set, or one JWK. The client then uses private_key_jwt, and has no secret.',
  ),
  field('jwksUri', 'URL of its keys', optionalText, 'In place of the keys themselves.'),
];

/** A client may have been imported with a grant for which this server has no hook. */
export const accessFields = (grants: readonly string[], stored: readonly string[] = []): Field<Client>[] => [
  field('name', 'Display name', optionalText, 'Users see it on the sign-in and consent pages.'),
  field('grants', 'Grants', someOf([...new Set([...grants, ...stored])])),
  field('audiences', 'Audiences', list, 'The APIs that its tokens are for.'),
  field('scopes', 'Scopes', list),
  field('anyScope', 'May ask for any scope', flag, 'Except those that begin with keyturn:'),
  field('redirectUris', 'Redirect URIs', list),
  field('authorities', 'Authorities', list, 'For the client’s own tokens.'),
  field('exchangeFrom', 'May exchange tokens for', list, 'Audiences, for the token_exchange grant.'),
  field('introspects', 'May introspect tokens for', list, 'Audiences, or * for all.'),
];

const SOURCES =
  'One name=source per line. A source is id, username, email, firstName, lastName, authorities, attributes.KEY, attributes.KEY:json or text:VALUE.';

export const FURTHER_FIELDS: Record<string, Field<Client>[]> = {
  Tokens: [
    field('accessTtl', 'Access token lifetime', text, 'Such as 15m, which a new client has.'),
    field('refreshTtl', 'Idle session lifetime', text, 'Such as 30d, which a new client has.'),
    field('sessionTtl', 'Absolute session lifetime', text, 'Such as 365d, which a new client has.'),
    field('tokenProfile', 'Token profile', oneOf('spring', 'rfc9068', 'opaque')),
    field('dpop', 'DPoP', oneOf('optional', 'required')),
    field('refresh', 'Refresh tokens', oneOf('rotate', 'reuse')),
    field('keepLegacyRefresh', 'Keep the old server’s refresh tokens', flag, 'Refresh tokens must be set to reuse.'),
    field('allowQuery', 'Take parameters from the query string', flag, 'As Spring does. URLs tend to be logged.'),
  ],
  Browser: [
    field('firstParty', 'First-party', flag, 'Users see no consent page.'),
    field('pkce', 'PKCE', oneOf('optional', 'required'), 'A public client always needs it.'),
    field('requirePar', 'Require pushed authorization requests', flag),
    field('origins', 'Origins', list, 'Pages that may call the OAuth endpoints.'),
    field('postLogoutUris', 'Post-logout URIs', list),
    field('backchannelLogoutUri', 'Back-channel logout URI', optionalText),
  ],
  Claims: [
    field('claims', 'Access token claims', pairs, SOURCES),
    field('idClaims', 'ID token claims', pairs, 'Likewise. Userinfo has them too.'),
    field('responseFields', 'Response fields', pairs, 'Likewise, for the token endpoint’s answer.'),
  ],
};
