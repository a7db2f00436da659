import { HttpError } from '@keyturn/service/http/errors';

export const badGateway = (message: string, cause?: unknown): HttpError =>
  new HttpError(502, 'bad_gateway', message, {}, cause);

export const unpassable = (cause: unknown): HttpError => badGateway("The upstream's answer cannot be passed on", cause);

export const upstreamSilent = (): HttpError =>
  new HttpError(504, 'gateway_timeout', 'The upstream did not answer in time');

/** For a request whose end cannot be found, so that nothing after it on the connection can be read either. */
export const lastOnConnection = (status: number, message: string): HttpError =>
  new HttpError(status, 'invalid_request', message, { Connection: 'close' });

/** Nobody reads this answer. Its status, which is nginx's, is for the log and the metrics. */
export const callerGone = (): HttpError => new HttpError(499, 'caller_gone', 'The caller closed the connection');
