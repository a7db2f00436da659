import { createHash } from 'node:crypto';
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Attribute, Change, Client } from 'ldapts';
import { makeCertificate } from './certificates.js';
import { freePort, isListening } from './processes.js';
import { program } from './programs.js';

const BASE = 'dc=example,dc=org';
const TEXT = 'SYNTAX 1.3.6.1.4.1.1466.115.121.1.15';
export const [USERS, GROUPS] = [`ou=users,${BASE}`, `ou=groups,${BASE}`];
export const MANAGER = { managerDn: `cn=manager,${BASE}`, managerPassword: 'manager-of-the-test' };

export const numbered = (prefix, count) => Array.from({ length: count }, (_, index) => `${prefix}${index}`);

/** A real slapd. It lets a bind with an empty password succeed, as some directories do. */
export async function startDirectory(scope) {
  const directory = scope.directory();
  const { certFile, keyFile } = await makeCertificate(directory);
  const [port, securePort] = [await freePort(), await freePort()];
  const [url, secureUrl] = [`ldap://127.0.0.1:${port}`, `ldaps://127.0.0.1:${securePort}`];
  mkdirSync(join(directory, 'data'));
  const lines = [
    ...['core', 'cosine', 'inetorgperson', 'nis'].map((name) => `include /etc/ldap/schema/${name}.schema`),
    ...[
      'modulepath /usr/lib/ldap',
      'moduleload back_mdb',
      'moduleload ppolicy',
      // As Active Directory and 389 Directory Server name them.
      `attributetype ( 1.2.840.113556.1.4.8 NAME 'userAccountControl' ${TEXT} )`,
      `attributetype ( 2.16.840.1.113730.3.1.610 NAME 'nsAccountLock' ${TEXT} )`,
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
      'dbnosync',
      'maxsize 100000000',
      'index objectClass,member,uniqueMember,memberUid eq',
      // Other users get 500 entries from a search, however they page.
      `limits dn.exact="uid=pager,${USERS}" size.prtotal=unlimited`,
      `limits dn.exact="uid=restricted,${USERS}" size=2`,
      `access to attrs=entryDN by dn.exact="uid=restricted,${USERS}" none by * read`,
      'access to * by * read',
      'overlay ppolicy',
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
    dnOf,
    /** Takes pairs of a DN and its attributes. */
    add: (...entries) =>
      asManager(async (client) => {
        for (const [dn, attributes] of entries) await client.add(dn, attributes);
      }),
    addUser: (uid, password, attributes) =>
      asManager((client) =>
        client.add(dnOf(uid), {
          objectClass: ['inetOrgPerson', 'extensibleObject'],
          uid,
          cn: 'x',
          sn: 'x',
          userPassword: `{SHA}${createHash('sha1').update(password).digest('base64')}`,
          ...attributes,
        }),
      ),
    setAttribute: (uid, type, value) =>
      asManager((client) =>
        client.modify(
          dnOf(uid),
          new Change({ operation: 'replace', modification: new Attribute({ type, values: [value].flat() }) }),
        ),
      ),
    renameUser: (uid, next) => asManager((client) => client.modifyDN(dnOf(uid), `uid=${next}`)),
    removeUser: (uid) => asManager((client) => client.del(dnOf(uid))),
    addGroup: (cn, uids) => ldap.addGroups([cn], uids),
    addGroups: (names, uids) =>
      ldap.add(
        ...names.map((cn) => [`cn=${cn},${GROUPS}`, { objectClass: 'groupOfNames', cn, member: uids.map(dnOf) }]),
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
