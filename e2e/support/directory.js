import { createHash } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client } from 'ldapts';
import { makeCertificate } from './certificates.js';
import { freePort, isListening } from './processes.js';
import { program } from './programs.js';

const BASE = 'dc=example,dc=org';
export const [USERS, GROUPS] = [`ou=users,${BASE}`, `ou=groups,${BASE}`];
export const MANAGER = { managerDn: `cn=manager,${BASE}`, managerPassword: 'manager-of-the-test' };

/** A real slapd. It lets a bind with an empty password succeed, as some directories do. */
export async function startDirectory(scope) {
  const directory = scope.directory();
  const { certFile, keyFile } = await makeCertificate(directory);
  const [port, securePort] = [await freePort(), await freePort()];
  const [url, secureUrl] = [`ldap://127.0.0.1:${port}`, `ldaps://127.0.0.1:${securePort}`];
  mkdirSync(join(directory, 'data'));
  const lines = [
    ...['core', 'cosine', 'inetorgperson'].map((name) => `include /etc/ldap/schema/${name}.schema`),
    ...[
      'modulepath /usr/lib/ldap',
      'moduleload back_mdb',
      'allow bind_anon_dn',
      `TLSCertificateFile ${certFile}`,
      `TLSCertificateKeyFile ${keyFile}`,
    ],
    ...[
      'database mdb',
      `suffix ${BASE}`,
      `rootdn ${MANAGER.managerDn}`,
      `rootpw ${MANAGER.managerPassword}`,
      `directory ${directory}/data`,
    ],
  ];
  writeFileSync(join(directory, 'slapd.conf'), `${lines.join('\n')}\n`);
  const asManager = async (work) => {
    const client = new Client({ url });
    await client.bind(MANAGER.managerDn, MANAGER.managerPassword);
    await work(client).finally(() => client.unbind());
  };
  const dnOf = (uid) => `uid=${Buffer.from(uid).toString('hex').replace(/../g, '\\$&')},${USERS}`;
  const ldap = {
    url,
    secureUrl,
    caFile: certFile,
    async start() {
      ldap.process = scope.launch(program('slapd'), ['-d', '0', '-f', 'slapd.conf', '-h', `${url} ${secureUrl}`], {
        cwd: directory,
      });
      await ldap.process.ready(() => isListening(securePort));
    },
    addUser: (uid, password) =>
      asManager((client) =>
        client.add(dnOf(uid), {
          objectClass: 'inetOrgPerson',
          uid,
          cn: 'x',
          sn: 'x',
          userPassword: `{SHA}${createHash('sha1').update(password).digest('base64')}`,
        }),
      ),
    removeUser: (uid) => asManager((client) => client.del(dnOf(uid))),
    addGroup: (cn, uids) =>
      asManager((client) =>
        client.add(`cn=${cn},${GROUPS}`, { objectClass: 'groupOfNames', cn, member: uids.map(dnOf) }),
      ),
    removeGroup: (cn) => asManager((client) => client.del(`cn=${cn},${GROUPS}`)),
  };
  await ldap.start();
  await asManager(async (client) => {
    await client.add(BASE, { objectClass: ['dcObject', 'organization'], dc: 'example', o: 'example' });
    for (const ou of ['users', 'groups'])
      await client.add(`ou=${ou},${BASE}`, { objectClass: 'organizationalUnit', ou });
  });
  return ldap;
}
