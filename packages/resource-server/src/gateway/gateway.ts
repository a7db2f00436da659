import type { Authenticator } from '@keyturn/guard';
import { addressReader, knownAddressReader } from '@keyturn/service/http/address';
import type { Route } from '@keyturn/service/http/routes';
import type Koa from 'koa';
import { usesBasic } from '../credentials/basic.js';
import { originReader } from '../origin.js';
import { isEventStream, isWebSocket, writeAnswerHead } from '../proxy/answer-head.js';
import { awaitTurn } from '../proxy/listener.js';
import type { LongConnections } from '../proxy/long-connections.js';
import { relay, tunnel } from '../proxy/relay.js';
import { framingOf, type Header, passableHeaders } from '../proxy/request-head.js';
import { send } from '../proxy/send.js';
import { Upstream } from '../proxy/upstream.js';
import type { Settings } from '../settings.js';
import { type Decide, decider } from './decision.js';
import { forwardAuthRoutes } from './forward-auth.js';
import { identityHeaders, isUntrustedHeader } from './identity.js';
import type { PathRule } from './rules.js';

export interface Gateway {
  forwardAuth: Route[];
  /** Takes every request that is not for one of this server's own routes. */
  proxy: Koa.Middleware | undefined;
}

function proxyTo(
  upstream: Upstream,
  settings: Settings,
  decide: Decide,
  longConnections: LongConnections,
): Koa.Middleware {
  const addressOf = addressReader(settings.trustedProxies);
  const knownAddressOf = knownAddressReader(settings.trustedProxies);
  const originOf = originReader(settings);
  return async (ctx) => {
    const { req: request, res: response, method, url: target } = ctx;
    await awaitTurn(response);
    const framing = framingOf(request);
    const address = knownAddressOf(request);
    const origin = originOf(request);
    const { principal, isPublic } = await decide(ctx, [{ method, target }], address);

    // The upstream has no use for the user's password.
    const hasPassword = !isPublic && usesBasic(ctx);
    const isDropped = (name: string): boolean => isUntrustedHeader(name) || (hasPassword && name === 'authorization');
    const headers: Header[] = [
      ...passableHeaders(request).filter(([name]) => !isDropped(name)),
      ...identityHeaders(principal, settings.issuer),
      ['x-forwarded-for', address ?? addressOf(request)],
      ['x-forwarded-proto', origin.protocol],
      ['x-forwarded-host', origin.host],
      ['x-request-id', ctx.state.requestId],
      ...framing,
    ];
    const answer = await send(upstream, { method, target, headers }, response, settings);
    writeAnswerHead(answer, response, { upstream, origin, isPublic });
    ctx.respond = false;
    if (isWebSocket(answer) || isEventStream(answer)) longConnections.hold(response, principal);
    if (isWebSocket(answer)) tunnel(request.socket, answer.socket);
    else await relay(answer, response, settings);
  };
}

export function createGateway(
  settings: Settings,
  rules: readonly PathRule[],
  { authenticator, longConnections }: { authenticator: Authenticator; longConnections: LongConnections },
): Gateway {
  const decide = decider(settings, rules, authenticator);
  return {
    forwardAuth: forwardAuthRoutes(settings, decide),
    proxy: settings.upstream ? proxyTo(new Upstream(settings.upstream), settings, decide, longConnections) : undefined,
  };
}
