import { collectParameters, type Field, type Parameters } from '@keyturn/service/form';
import { invalid } from '@keyturn/service/problem';
import type { Client } from '../clients/client.js';

/** A call by a client, before it is authenticated. Its id and secret are among the parameters, however it sent them. */
export interface ClientCall {
  parameters: Parameters;
  /** The audiences that it asks for. */
  targets: readonly string[];
  /** The ways to read the secret: Basic credentials may or may not be form-encoded. Empty if it sent none. */
  secretSpellings: readonly string[];
  address: string;
  userAgent: string | null;
  /** Runs once the client is known to be who it says, and may refuse the call. */
  admit(client: Client): void;
}

/** A request whose client has been authenticated. */
export interface ClientRequest {
  client: Client;
  parameters: Parameters;
  address: string;
}

/** RFC 8707 §2 and RFC 8693 §2.1. They mean the same here, and are the only parameters that may repeat. */
export const TARGET_PARAMETERS = ['resource', 'audience'];

export function parametersAndTargets(fields: readonly Field[]): Pick<ClientCall, 'parameters' | 'targets'> {
  const isTarget = ([name]: Field): boolean => TARGET_PARAMETERS.includes(name);
  const targets = fields.filter(isTarget).map(([, value]) => value);
  return {
    parameters: collectParameters(fields.filter((field) => !isTarget(field))),
    targets: [...new Set(targets.filter(Boolean))],
  };
}

export function required(parameters: Parameters, name: string): string {
  const value = parameters[name];
  if (value === undefined) throw invalid(`The parameter ${name} is missing`);
  return value;
}
