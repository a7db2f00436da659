import type { Environment } from './load.js';

const ADDRESS_PART = /_SERVICE_(HOST|PORT(_\w+)?)$|_PORT_\d+_(TCP|UDP|SCTP)(_(PROTO|PORT|ADDR))?$/;

const isServiceLink = (name: string, value = ''): boolean =>
  ADDRESS_PART.test(name) || (name.endsWith('_PORT') && /^(tcp|udp|sctp):\/\//.test(value));

/**
 * A copy, less the variables that Kubernetes gives a pod for each Service of its namespace. For one named `keyturn`,
 * `KEYTURN_PORT=tcp://10.0.0.1:9000` is among them.
 */
export function withoutServiceLinks(env: Environment): Environment {
  return Object.fromEntries(Object.entries(env).filter(([name, value]) => !isServiceLink(name, value)));
}
