import type { ClientRequest, IncomingMessage, ServerResponse } from 'node:http';
import { HttpError, toHttpError } from '@keyturn/service/http/errors';
import { codeOf, Problem } from '@keyturn/service/problem';
import { Deadline, type Timeouts } from './deadline.js';
import { badGateway, callerGone, lastOnConnection, unpassable, upstreamSilent } from './failures.js';
import { RequestBody } from './request-body.js';
import { isUpgraded } from './request-head.js';
import { isReset, type OutgoingHead, type Upstream } from './upstream.js';

/** RFC 9110 §9.2.2 */
const IDEMPOTENT = new Set(['GET', 'HEAD', 'OPTIONS', 'TRACE', 'PUT', 'DELETE']);

/** The upstream closed a kept-alive connection just as the request went out on it. */
class ClosingConnection extends Error {}

function failureOf(error: unknown): HttpError {
  if (error instanceof HttpError || error instanceof Problem) return toHttpError(error);
  return codeOf(error).startsWith('HPE_') ? unpassable(error) : badGateway('The upstream is unreachable', error);
}

/** One try. It resolves at the head of the answer, and the upload may go on after that. */
function attempt(
  outgoing: ClientRequest,
  body: RequestBody,
  response: ServerResponse,
  timeouts: Timeouts,
): Promise<IncomingMessage> {
  return new Promise((resolve, reject) => {
    const { socket: caller } = response.req;
    let answer: IncomingMessage | undefined;
    let bytesBefore = 0;
    const deadline = new Deadline(timeouts, (side) =>
      outgoing.destroy(side === 'caller' ? lastOnConnection(408, 'The body did not arrive in time') : upstreamSilent()),
    );
    const abandon = (): void => void outgoing.destroy(callerGone());
    const answered = (head: IncomingMessage): void => {
      answer = head.on('error', () => {});
      deadline.waitFor(undefined);
      resolve(head);
    };
    caller.once('close', abandon);
    outgoing
      .once('socket', (socket) => {
        bytesBefore = socket.bytesRead;
      })
      .once('upgrade', (head, socket, early) => {
        socket.on('error', () => {}).unshift(early);
        answered(head);
      })
      .once('response', (head) => {
        answered(head);
        // An upstream that has refused the upload has no use for the rest of it.
        if ((head.statusCode ?? 0) >= 300) head.once('end', () => outgoing.writableEnded || outgoing.destroy());
      })
      .on('error', (error) => {
        // Node would take a reset for the proper end of an answer that has no length. After a refusal, it is that.
        if (answer && !answer.complete && !(isReset(error) && (answer.statusCode ?? 0) >= 400)) answer.destroy(error);
        const wasClosing = outgoing.reusedSocket && isReset(error) && outgoing.socket?.bytesRead === bytesBefore;
        reject(wasClosing ? new ClosingConnection('The connection was closing', { cause: error }) : error);
      })
      .once('close', () => {
        deadline.waitFor(undefined);
        caller.off('close', abandon);
        if (answer) body.discard();
        else reject(new Error('The connection closed with no answer'));
      });
    // Once the upstream is answering, it may well stop reading until the caller has caught up with that answer.
    body.sendTo(outgoing, (side) =>
      deadline.waitFor(outgoing.destroyed || (answer && side === 'upstream') ? undefined : side),
    );
  });
}

/** Sends a request and its body upstream, and gives the answer as soon as its head is there. */
export async function send(
  upstream: Upstream,
  head: OutgoingHead,
  response: ServerResponse,
  timeouts: Timeouts,
): Promise<IncomingMessage> {
  const { req: request } = response;
  const body = new RequestBody(request);
  const tryOn = (connection: 'shared' | 'own'): Promise<IncomingMessage> =>
    request.socket.writable
      ? attempt(upstream.request(head, connection), body, response, timeouts)
      : Promise.reject(callerGone());
  return tryOn(isUpgraded(request) ? 'own' : 'shared')
    .catch((error: unknown) => {
      if (error instanceof ClosingConnection && IDEMPOTENT.has(head.method) && body.canRepeat) return tryOn('own');
      throw error;
    })
    .catch((error: unknown) => {
      body.discard();
      throw failureOf(error);
    });
}
