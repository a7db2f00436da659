import { readFile } from 'node:fs/promises';
import { createRequire } from 'node:module';
import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';
import { CONSOLE_CLIENT } from '../clients/uris.js';
import type { Settings } from '../settings.js';
import { movedToIssuer } from './pages/issuer-host.js';

const built = (name: string): Promise<Buffer> => readFile(createRequire(import.meta.url).resolve(`#console/${name}`));

/** The console is static files. It gets everything else from the admin API, with the operator's own token. */
export function consoleRoutes({ issuer, consoleApiUrl, brandName, demo }: Settings): Route[] {
  const base = issuer.replace(/\/$/, '');
  const api = consoleApiUrl ? new URL(consoleApiUrl).origin : '';
  const policy = `default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self' ${api}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'`;
  const get = (path: string, handle: Route['handle']): Route => ({ method: 'GET', path, rule: permitAll, handle });
  return [
    get('/console', (ctx) => {
      if (!ctx.path.endsWith('/')) return ctx.redirect(`${base}/console/`);
      if (movedToIssuer(ctx, issuer)) return undefined;
      ctx.set('Content-Security-Policy', policy);
      ctx.type = 'html';
      return built('index.html');
    }),
    get('/console/settings.json', () => ({
      issuer: base,
      clientId: CONSOLE_CLIENT,
      apiUrl: consoleApiUrl,
      brandName,
      demo,
    })),
    ...['main.js', 'main.css'].map((name) =>
      get(`/console/${name}`, (ctx) => {
        ctx.type = name;
        return built(name);
      }),
    ),
  ];
}
