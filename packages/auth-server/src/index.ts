import type { Server, ServerOptions } from './embedding.js';
import { serve } from './server.js';
import { readSettings } from './settings.js';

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
  return serve(await readSettings(options.env ?? process.env, options.demo), options);
}
