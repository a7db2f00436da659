import Koa from 'koa';
import { accessToken, readForm, settings } from './peer.js';

new Koa()
  .use(async (ctx) => {
    const { scope } = await readForm(ctx.req);
    ctx.body = {
      access_token: await accessToken({ sub: 'bench', client_id: 'bench', scope: [scope] }),
      token_type: 'bearer',
      expires_in: 3600,
    };
  })
  .listen(settings.port, '127.0.0.1');
