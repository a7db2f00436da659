import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { admin, path } from '../admin.js';
import { Action, Field, type Fields, pairsIn, pairTexts, Tags, words } from '../controls.js';
import { Listing, usePaged } from '../listing.js';

const LISTS = {
  grants: 'Grants',
  scopes: 'Scopes',
  audiences: 'Audiences',
  redirectUris: 'Redirect URIs',
  postLogoutUris: 'Post-logout URIs',
  origins: 'Origins',
  exchangeFrom: 'Audiences whose tokens it may exchange',
};
type List = keyof typeof LISTS;

const MAPPINGS = { claims: 'Access token claims', idClaims: 'ID token claims', responseFields: 'Response fields' };
type Mapping = keyof typeof MAPPINGS;

interface Client extends Record<List, string[]>, Record<Mapping, Record<string, string>> {
  id: string;
  name: string | null;
  pkce: 'required' | 'optional';
  dpop: 'required' | 'optional';
  requirePar: boolean;
  backchannelLogoutUri: string | null;
  jwks: object | null;
  jwksUri: string | null;
  public: boolean;
  enabled: boolean;
  firstParty: boolean;
  anyScope: boolean;
  refresh: 'rotate' | 'reuse';
  keepLegacyRefresh: boolean;
  accessTtl: string;
  secret?: string;
}

const NEW_CLIENT: Partial<Client> = { grants: ['authorization_code', 'refresh_token'], accessTtl: '15m' };

function ClientFields({ client }: { client: Partial<Client> }): VNode {
  return (
    <>
      <Field label="Name that users see" name="name" value={client.name ?? ''} optional />
      {Object.entries(LISTS).map(([name, label]) => (
        <Field key={name} label={label} name={name} value={client[name as List]?.join(' ')} optional />
      ))}
      <Field
        label="Back-channel logout URI"
        name="backchannelLogoutUri"
        value={client.backchannelLogoutUri ?? ''}
        optional
      />
      <Field
        label="Public keys, as a JWK set"
        name="jwks"
        value={client.jwks ? JSON.stringify(client.jwks) : ''}
        optional
      />
      <Field label="Or the URL of its keys" name="jwksUri" value={client.jwksUri ?? ''} optional />
      <small>Keys take the place of the secret. A client that loses its keys gets a new secret.</small>
      <Field label="Access token lifetime" name="accessTtl" value={client.accessTtl} />
      {Object.entries(MAPPINGS).map(([name, label]) => (
        <Field key={name} label={label} name={name} value={pairTexts(client[name as Mapping]).join(' ')} optional />
      ))}
      <small>Write claims and fields as name=source, such as user_id=id tenant=attributes.tenant</small>
      <label class="row">
        <input type="checkbox" name="anyScope" defaultChecked={client.anyScope} /> May ask for any scope but Keyturn’s
        own
      </label>
      <label class="row">
        <input type="checkbox" name="reuse" defaultChecked={client.refresh === 'reuse'} /> Reuse refresh tokens
      </label>
      <label class="row">
        <input type="checkbox" name="keepLegacyRefresh" defaultChecked={client.keepLegacyRefresh} /> Keep the old
        server’s refresh tokens
      </label>
      <label class="row">
        <input type="checkbox" name="firstParty" defaultChecked={client.firstParty} /> First-party: no consent page
      </label>
      <label class="row">
        <input type="checkbox" name="pkce" defaultChecked={client.pkce === 'required'} disabled={client.public} />{' '}
        Require PKCE, as a public client always does
      </label>
      <label class="row">
        <input type="checkbox" name="dpop" defaultChecked={client.dpop === 'required'} /> Require DPoP
      </label>
      <label class="row">
        <input type="checkbox" name="requirePar" defaultChecked={client.requirePar} /> Require pushed authorization
        requests
      </label>
    </>
  );
}

function keySetIn(text = ''): unknown {
  try {
    if (text.trim() === '') return null;
    const json = JSON.parse(text);
    return json.kty ? { keys: [json] } : json;
  } catch {
    throw new Error('The public keys are not JSON of the form {"keys": […]}');
  }
}

function configOf(fields: Fields, isPublic: boolean): object {
  return {
    ...Object.fromEntries(Object.keys(LISTS).map((name) => [name, words(fields[name])])),
    ...Object.fromEntries(Object.keys(MAPPINGS).map((name) => [name, pairsIn(fields[name])])),
    name: fields.name || null,
    anyScope: 'anyScope' in fields,
    refresh: 'reuse' in fields ? 'reuse' : 'rotate',
    keepLegacyRefresh: 'keepLegacyRefresh' in fields,
    firstParty: 'firstParty' in fields,
    pkce: isPublic || 'pkce' in fields ? 'required' : 'optional',
    dpop: 'dpop' in fields ? 'required' : 'optional',
    requirePar: 'requirePar' in fields,
    backchannelLogoutUri: fields.backchannelLogoutUri || null,
    jwks: keySetIn(fields.jwks),
    jwksUri: fields.jwksUri || null,
    accessTtl: fields.accessTtl,
  };
}

export function Clients(): VNode {
  const paged = usePaged<Client>('/clients');
  const [made, setMade] = useState<Client>();
  const send = (method: string, url: string, body?: object): Promise<void> =>
    admin<Client | undefined>(method, url, body).then(setMade).then(paged.reload);
  const actions = (client: Client): VNode => {
    const url = path`/clients/${client.id}`;
    return (
      <div class="row end">
        <Action label="Edit" run={(fields) => send('PATCH', url, configOf(fields, client.public))}>
          <ClientFields client={client} />
        </Action>
        {!client.public && !client.jwks && !client.jwksUri && (
          <Action label="New secret" danger run={() => send('POST', `${url}/secret`)}>
            <p>The secret that {client.id} has now stops working at once.</p>
          </Action>
        )}
        <Action
          label={client.enabled ? 'Disable' : 'Enable'}
          danger={client.enabled}
          run={() => send('PATCH', url, { enabled: !client.enabled })}
        >
          <p>
            {client.enabled ? `Every session and token of ${client.id} ends.` : `${client.id} can get tokens again.`}
          </p>
        </Action>
        <Action label="Remove" danger run={() => send('DELETE', url)}>
          <p>Every session and token of {client.id} ends.</p>
        </Action>
      </div>
    );
  };
  return (
    <>
      <div class="row title">
        <h1>Clients</h1>
        <Action
          label="Add client"
          run={(fields) =>
            send('POST', '/clients', {
              id: fields.id,
              public: 'public' in fields,
              ...configOf(fields, 'public' in fields),
            })
          }
        >
          <Field label="Id" name="id" />
          <ClientFields client={NEW_CLIENT} />
          <label class="row">
            <input type="checkbox" name="public" /> Public: it cannot keep a secret
          </label>
        </Action>
      </div>
      {made?.secret && (
        <p role="status">
          The secret of {made.id} is shown this once: <code>{made.secret}</code>
        </p>
      )}
      <Listing
        paged={paged}
        search="Search by id"
        columns={{
          Id: ({ id, name, public: isPublic, firstParty, enabled }) => (
            <>
              <strong>{id}</strong>{' '}
              <small>
                {[name, isPublic && 'public', firstParty && 'first-party', !enabled && 'disabled']
                  .filter(Boolean)
                  .join(', ')}
              </small>
            </>
          ),
          Grants: ({ grants }) => <Tags names={grants} />,
          Scopes: ({ scopes, anyScope }) => (
            <>
              <Tags names={scopes} /> {anyScope && <small>any scope</small>}
            </>
          ),
          Audiences: ({ audiences }) => <Tags names={audiences} />,
          '': actions,
        }}
      />
    </>
  );
}
