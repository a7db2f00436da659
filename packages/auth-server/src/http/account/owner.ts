import { principal } from '@keyturn/guard/koa';
import { HttpError } from '@keyturn/service/http/errors';
import { invalidGrant } from '@keyturn/service/problem';
import type Koa from 'koa';
import { z } from 'zod';
import { requireAccepted } from '../../sign-in/sign-in.js';
import { REFUSALS, type StepAnswers } from '../../sign-in/steps/step.js';
import { rootOf } from '../../storage/timeline-ids.js';
import type { User } from '../../users/user.js';
import { callingUser, type RouteServices } from '../context.js';

const isBrowserGrant = (name: string): boolean => name === 'authorization_code' || name === 'device_code';

/** An app that was let in by a consent page has its scopes, and no say over the account itself. */
export async function accountOwner(services: RouteServices, ctx: Koa.Context): Promise<User> {
  const user = await callingUser(services, ctx);
  const { clientId = '', sessionId = '', actor } = principal(ctx);
  // An exchanged token names the service as its client, whatever app the user let in.
  if (actor === clientId)
    throw new HttpError(403, 'access_denied', 'The account API is not for a service that acts for a user');
  const client = await services.clients.find(clientId);
  const stored = await services.sessions.load(rootOf(sessionId));
  // An access token can outlast its session's row. Then only the client tells how the session may have begun.
  const couldBeFromBrowser = stored ? stored.session.browserId !== null : client?.grants.some(isBrowserGrant);
  if (!client || (couldBeFromBrowser && !client.firstParty))
    throw new HttpError(403, 'access_denied', 'The account API is for first-party apps only');
  return user;
}

/** A token may have been stolen, so what would take over the account needs the credentials too. */
export const ownCredentials = { currentPassword: z.string(), otp: z.string().optional() };

export async function confirmOwner(
  { signIn, addressOf }: RouteServices,
  ctx: Koa.Context,
  owner: User,
  { currentPassword: password, ...answers }: { currentPassword: string } & StepAnswers,
  via: string,
): Promise<User> {
  const result = await signIn.begin(
    { ...answers, username: owner.username, password },
    { address: addressOf(ctx.req), via },
  );
  const { user } = requireAccepted(result);
  // In a directory, the name may have passed to someone else.
  if (user.id !== owner.id) throw invalidGrant(REFUSALS['bad-credentials']);
  return user;
}
