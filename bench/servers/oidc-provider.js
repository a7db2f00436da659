import { exportJWK } from 'jose';
import Provider from 'oidc-provider';
import { CLIENT } from './accounts.js';
import { openDatabase, privateKey, readForm, settings } from './peer.js';

const resource = 'urn:api';

async function knexAdapter() {
  const db = await openDatabase();
  await db.raw('create table records (id text primary key, payload text, consumed bigint, expires bigint)');
  return (model) => ({
    upsert: (id, payload, seconds) =>
      db('records')
        .insert({ id: `${model}:${id}`, payload: JSON.stringify(payload), expires: Date.now() + seconds * 1000 })
        .onConflict('id')
        .merge(),
    async find(id) {
      const row = await db('records')
        .where({ id: `${model}:${id}` })
        .first();
      return row && { ...JSON.parse(row.payload), consumed: row.consumed ?? undefined };
    },
    consume: (id) =>
      db('records')
        .where({ id: `${model}:${id}` })
        .update({ consumed: Math.floor(Date.now() / 1000) }),
  });
}

const provider = new Provider('http://127.0.0.1', {
  ...(settings.isDurable && { adapter: await knexAdapter() }),
  clients: [
    {
      client_id: CLIENT[0],
      client_secret: CLIENT[1],
      grant_types: ['client_credentials', 'refresh_token', 'authorization_code'],
      redirect_uris: ['https://app.example.org'],
    },
  ],
  jwks: { keys: [await exportJWK(privateKey)] },
  routes: { token: '/oauth/token' },
  ttl: { AccessToken: 3600, ClientCredentials: 3600, RefreshToken: 2_592_000, Grant: 2_592_000 },
  rotateRefreshToken: true,
  findAccount: (_ctx, accountId) => ({ accountId, claims: () => ({ sub: accountId }) }),
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    resourceIndicators: {
      defaultResource: () => resource,
      useGrantedResource: () => true,
      getResourceServerInfo: () => ({
        scope: 'read',
        audience: 'api',
        accessTokenFormat: 'jwt',
        jwt: { sign: { alg: 'RS256' } },
      }),
    },
  },
});

// It has no password grant, so sessions to refresh are made here.
provider.use(async (ctx, next) => {
  if (ctx.path !== '/session') return next();
  const { username: accountId } = await readForm(ctx.req);
  const grant = new provider.Grant({ accountId, clientId: CLIENT[0] });
  grant.addResourceScope(resource, 'read');
  const fields = {
    accountId,
    client: await provider.Client.find(CLIENT[0]),
    grantId: await grant.save(),
    gty: 'authorization_code',
    scope: 'read',
    resource,
  };
  ctx.body = { refresh_token: await new provider.RefreshToken(fields).save() };
});
provider.listen(settings.port, '127.0.0.1');
