import { createHmac } from 'node:crypto';
import type { RouteContext } from '@keyturn/guard/koa';
import { readForm } from '@keyturn/service/http/body';
import { HttpError } from '@keyturn/service/http/errors';
import type { Route } from '@keyturn/service/http/routes';
import { isSameSecret } from '@keyturn/service/http/status-routes';
import { invalid } from '@keyturn/service/problem';
import type { Interaction, InteractionResults, default as Provider } from 'oidc-provider';
import { PATHS } from '../../oauth/discovery.js';
import { errors } from '../../oauth/library.js';
import { addressAsIssuer, RESOURCE } from '../../oauth/provider.js';
import { IDENTITY_SCOPES } from '../../tokens/scopes.js';
import { signInIdOf } from '../../users/queries.js';
import type { RouteServices } from '../context.js';
import { CredentialsForm, hidden, type Prompt } from './credentials.js';
import { html } from './html.js';
import { type Pages, pageRoute } from './pages.js';

const EXPIRED = 'This sign-in has expired, or cookies are blocked.';

const scopesOf = ({ params }: Interaction): string[] =>
  String(params.scope ?? '')
    .split(' ')
    .filter(Boolean);

/** The sign-in and consent pages of the authorization code flow. */
export function signInRoutes(services: RouteServices, provider: Provider, pages: Pages): Route[] {
  const form = new CredentialsForm(services, pages);
  const csrfKey = services.vault.derive('csrf');
  const csrfOf = ({ uid }: Interaction): string => createHmac('sha256', csrfKey).update(uid).digest('base64url');

  async function withProvider<Result>(ctx: RouteContext, call: () => Promise<Result>): Promise<Result> {
    try {
      addressAsIssuer(ctx, services.settings.issuer);
      return await call();
    } catch (error) {
      throw error instanceof errors.SessionNotFound ? invalid(EXPIRED) : error;
    }
  }

  async function interactionOf(ctx: RouteContext): Promise<Interaction> {
    const interaction = await withProvider(ctx, () => provider.interactionDetails(ctx.req, ctx.res));
    if (interaction.uid !== ctx.params.uid) throw invalid(EXPIRED);
    return interaction;
  }

  async function finish(ctx: RouteContext, result: InteractionResults): Promise<void> {
    const next = await withProvider(ctx, () => provider.interactionResult(ctx.req, ctx.res, result));
    ctx.status = 303;
    ctx.redirect(next);
  }

  async function consent(ctx: RouteContext, interaction: Interaction): Promise<void> {
    const { grantId, session, params } = interaction;
    const grant =
      (grantId && (await provider.Grant.find(grantId))) ||
      new provider.Grant({ accountId: session?.accountId, clientId: String(params.client_id) });
    const scopes = scopesOf(interaction);
    grant.addOIDCScope(scopes.filter((scope) => IDENTITY_SCOPES.includes(scope)).join(' '));
    grant.addResourceScope(RESOURCE, scopes.join(' '));
    await finish(ctx, { consent: { grantId: await grant.save() } });
  }

  function promptOf(interaction: Interaction): Prompt {
    const clientId = String(interaction.params.client_id);
    const intro = html`<p>to continue to <strong>${clientId}</strong></p>`;
    return { purpose: interaction.uid, via: `client:${clientId}`, intro, fields: hidden('csrf', csrfOf(interaction)) };
  }

  const path = `${PATHS.signIn}/:uid`;
  return [
    pageRoute('GET', path, async (ctx) => {
      const interaction = await interactionOf(ctx);
      const clientId = String(interaction.params.client_id);
      if (interaction.prompt.name === 'login') return form.askPassword(ctx, promptOf(interaction));
      if (services.clients.get(clientId)?.firstParty) return consent(ctx, interaction);
      const content = html`<p><strong>${clientId}</strong> asks to act for you, with these scopes:</p>
<ul>${scopesOf(interaction).map((scope) => html`<li><code>${scope}</code></li>`)}</ul>
<form method="post">${promptOf(interaction).fields}<button name="consent" value="allow">Allow</button>
<button name="consent" value="deny" class="quiet">Deny</button></form>`;
      pages.show(ctx, 'Allow access?', content);
    }),
    pageRoute('POST', path, async (ctx) => {
      const fields = await readForm(ctx);
      const interaction = await interactionOf(ctx);
      if (!isSameSecret(fields.csrf ?? '', csrfOf(interaction)))
        throw new HttpError(403, 'access_denied', 'This form did not come from this page.');
      if (interaction.prompt.name !== 'login') {
        return fields.consent === 'allow'
          ? consent(ctx, interaction)
          : finish(ctx, { error: 'access_denied', error_description: 'The user said no' });
      }
      const signedIn = await form.submit(ctx, promptOf(interaction), fields);
      if (signedIn)
        await finish(ctx, { login: { accountId: signInIdOf(signedIn.user), amr: [...signedIn.amr], remember: false } });
    }),
  ];
}
