import { logUnknownVariables } from '@keyturn/service/settings/variable-warnings';
import type { Server, ServerOptions } from './embedding.js';
import { serve } from './server.js';
import { readSettings, unknownVariables } from './settings.js';

export type {
  ClaimsContext,
  CustomGrantHook,
  CustomGrantRequest,
  Identity,
  Server,
  ServerOptions,
  SignInResult,
  SignInSource,
} from './embedding.js';

/**
 * Starts the authorization server inside your own program.
 * @example await startServer({ claims: ({ user }) => ({ tenant: user?.email?.split('@')[1] }) });
 */
export async function startServer(options: ServerOptions = {}): Promise<Server> {
  const settings = await readSettings(options.env ?? process.env, options.demo);
  logUnknownVariables('keyturn', settings.logLevel, unknownVariables(settings.env));
  return serve(settings, options);
}
