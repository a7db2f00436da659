import { randomInt } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Attribute, Change, Client } from 'ldapts';
import { describe, test } from 'vitest';
import { run } from './processes.js';
import { program } from './programs.js';
import { describeWith } from './suites.js';

export const DOMAIN = 'dc=example,dc=org';
export const DOMAIN_PASSWORD = 'Pässword of the test 1';
export const DOMAIN_MANAGER = { managerDn: 'Administrator@example.org', managerPassword: 'Manager-of-the-test-1' };

/** Samba's LDAP ports are fixed at 389 and 636, and provisioning gives files to other users. Both need root. */
export function describeWithSamba(name, define) {
  if (process.getuid?.() === 0) return describeWith(['samba', 'openssl'], name, define);
  const message = `Skipped "${name}". To run it: be root, with Samba's domain controller installed`;
  if (process.env.REQUIRE_SERVICES) return test(name, () => Promise.reject(new Error(message)));
  process.stderr.write(`${message}\n`);
  return describe.skip(name, define);
}

const configuration = (directory, address) => `
[global]
netbios name = DC
realm = EXAMPLE.ORG
workgroup = EXAMPLE
server role = active directory domain controller
server services = ldap
interfaces = ${address}/8
bind interfaces only = yes
private dir = ${directory}/private
state directory = ${directory}/state
cache directory = ${directory}/cache
lock directory = ${directory}/lock
binddns dir = ${directory}/bind
pid directory = ${directory}/run
ncalrpc dir = ${directory}/run/ncalrpc
log file = ${directory}/log
tls keyfile = ${directory}/key.pem
tls certfile = ${directory}/cert.pem
tls cafile =
vfs objects = dfs_samba4 acl_xattr xattr_tdb
xattr_tdb:file = ${directory}/xattr.tdb
[sysvol]
path = ${directory}/sysvol
[netlogon]
path = ${directory}/sysvol/example.org/scripts
`;

const attributesOf = (values) =>
  Object.entries(values).map(([type, value]) => new Attribute({ type, values: [value].flat() }));

/** Samba's Active Directory for example.org. It serves only LDAP, on a loopback address of its own. */
export async function startDomainController(scope) {
  const directory = scope.directory();
  const address = `127.89.${randomInt(256)}.${randomInt(1, 255)}`;
  const [file, caFile] = ['smb.conf', 'cert.pem'].map((name) => join(directory, name));
  writeFileSync(file, configuration(directory, address));
  const certificate = `req -x509 -newkey rsa:2048 -nodes -days 2 -out cert.pem -keyout key.pem -subj /CN=${address}`;
  await run('openssl', [...certificate.split(' '), '-addext', `subjectAltName=IP:${address}`], { cwd: directory });
  const provision = `domain provision --realm EXAMPLE.ORG --domain EXAMPLE --server-role dc --dns-backend NONE
    --host-name dc --host-ip ${address} --adminpass ${DOMAIN_MANAGER.managerPassword}`;
  await run(program('samba-tool'), [...provision.split(/\s+/), '-s', file]);

  const url = `ldaps://${address}`;
  const client = new Client({ url, tlsOptions: { ca: readFileSync(caFile) } });
  const samba = scope.launch(program('samba'), ['--foreground', '--debug-stdout', '--model', 'single', '-s', file]);
  await samba.ready(() =>
    client.bind(DOMAIN_MANAGER.managerDn, DOMAIN_MANAGER.managerPassword).then(
      () => true,
      () => false,
    ),
  );
  scope.defer(() => client.unbind());
  const dnOf = (name) => `cn=${name},cn=Users,${DOMAIN}`;
  return {
    url,
    caFile,
    dnOf,
    addUser: (name, values) =>
      client.add(
        dnOf(name),
        attributesOf({
          objectClass: 'user',
          sAMAccountName: name,
          userPrincipalName: `${name}@example.org`,
          userAccountControl: '512',
          unicodePwd: Buffer.from(`"${DOMAIN_PASSWORD}"`, 'utf16le'),
          ...values,
        }),
      ),
    addGroup: (name, members) =>
      client.add(dnOf(name), { objectClass: 'group', sAMAccountName: name, member: members.map(dnOf) }),
    set: (dn, values) =>
      client.modify(
        dn,
        attributesOf(values).map((modification) => new Change({ operation: 'replace', modification })),
      ),
  };
}
