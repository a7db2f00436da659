import { cpSync, existsSync, mkdirSync, readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { expect, test } from 'vitest';
import { parse, parseAllDocuments } from 'yaml';
import { outcome, send } from './support/http.js';
import { examplesIn } from './support/manual.js';
import { ROOT, run } from './support/processes.js';
import { program } from './support/programs.js';
import { KEYTURN, KEYTURN_API, Site } from './support/site.js';
import { describeOnPostgres, testScope } from './support/suites.js';

/** What a pod is given for a Service of this name. */
function serviceLinks(service, port) {
  const address = `tcp://127.0.0.1:${port}`;
  const links = {
    SERVICE_HOST: '127.0.0.1',
    SERVICE_PORT: port,
    SERVICE_PORT_HTTP: port,
    PORT: address,
    [`PORT_${port}_TCP`]: address,
    [`PORT_${port}_TCP_PROTO`]: 'tcp',
    [`PORT_${port}_TCP_PORT`]: port,
    [`PORT_${port}_TCP_ADDR`]: '127.0.0.1',
  };
  const prefix = service.toUpperCase().replaceAll('-', '_');
  return Object.entries(links).map(([name, value]) => [`${prefix}_${name}`, `${value}`]);
}

const LINKS = Object.fromEntries([
  ...serviceLinks('keyturn', 9000),
  ...serviceLinks('keyturn-api', 8080),
  ...serviceLinks('keyturn-database', 5432),
]);

/** The base under the overlay that the docs show, by kind. */
async function render(site) {
  const { code } = examplesIn(site, 'docs/deployment.md', '## Kubernetes').find(({ language }) => language === 'yaml');
  cpSync(join(ROOT, 'deploy/kubernetes'), join(site.directory, 'deploy/kubernetes'), { recursive: true });
  mkdirSync(join(site.directory, 'production'));
  site.write('production/kustomization.yaml', code);
  const text = await run(program('kustomize'), ['build', 'production'], { cwd: site.directory });
  return Object.fromEntries(parseAllDocuments(text).map((document) => [document.get('kind'), document.toJS()]));
}

test('the compose file limits the open files of slapd', () => {
  const { services } = parse(readFileSync(join(ROOT, 'docker-compose.yml'), 'utf8'));
  expect(services.ldap.ulimits.nofile.hard).toBeLessThanOrEqual(65_536);
});

describeOnPostgres(
  'the kustomize base',
  (database) => {
    test('its pod starts among Services named keyturn, and stays in service while the database is down', async () => {
      const site = await Site.create(testScope(), database);
      const { Deployment, Service, ConfigMap, PodDisruptionBudget } = await render(site);
      const { metadata, spec: pod } = Deployment.spec.template;
      const [container] = pod.containers;
      expect(Service.spec.selector).toEqual(metadata.labels);
      expect(PodDisruptionBudget.spec.selector.matchLabels).toEqual(metadata.labels);
      expect(container.ports).toEqual([{ name: Service.spec.ports[0].targetPort, containerPort: 9000 }]);
      expect(container.envFrom).toEqual([{ configMapRef: { name: ConfigMap.metadata.name } }]);
      expect(pod.securityContext.runAsNonRoot).toBe(true);
      expect(container.securityContext.readOnlyRootFilesystem).toBe(true);

      const { KEYTURN_DATABASE_URL, KEYTURN_MASTER_KEY, KEYTURN_PORT, KEYTURN_API_PORT } = site.env;
      const secret = { 'database-url': KEYTURN_DATABASE_URL, 'master-key': KEYTURN_MASTER_KEY };
      const variables = container.env.map(({ name, value, valueFrom }) => [
        name,
        valueFrom
          ? ConfigMap.data[valueFrom.configMapKeyRef.key]
          : site.write(basename(value), secret[basename(value)]),
      ]);
      // The ports come from files, so that KEYTURN_PORT and KEYTURN_API_PORT stay as Kubernetes sets them.
      site.env = {
        ...LINKS,
        ...ConfigMap.data,
        ...Object.fromEntries(variables),
        KEYTURN_HOST: '127.0.0.1',
        KEYTURN_PORT_FILE: site.write('port', KEYTURN_PORT),
        KEYTURN_API_PORT_FILE: site.write('api-port', KEYTURN_API_PORT),
        KEYTURN_API_ISSUER_URL: site.url,
        KEYTURN_API_AUDIENCE: 'orders',
        KEYTURN_API_DATABASE_URL: KEYTURN_DATABASE_URL,
      };
      const probe = (url, name) => send(url + container[name].httpGet.path).then(outcome, () => 'refused');
      const start = (bin, url) =>
        site.scope
          .launch(process.execPath, [bin, ...container.args], { cwd: site.directory, env: site.env })
          .ready(async () => (await probe(url, 'startupProbe')) === '200');
      expect(container.command).toEqual(['keyturn']);
      const servers = await Promise.all([start(KEYTURN, site.url), start(KEYTURN_API, site.apiUrl)]);
      const jwks = await send(`${site.url}/.well-known/jwks.json`);
      expect(jwks.body.keys).not.toEqual([]);
      expect(existsSync(join(site.directory, 'data'))).toBe(false);

      await database.postgres.crash();
      for (const url of [site.url, site.apiUrl]) {
        expect((await send(`${url}/ready`)).status).toBe(503);
        expect(await probe(url, 'readinessProbe')).toBe('200');
        expect(await probe(url, 'livenessProbe')).toBe('200');
      }
      expect((await send(`${site.url}/.well-known/jwks.json`)).body).toEqual(jwks.body);
      for (const { status, stdout, stderr } of await Promise.all(servers.map((server) => server.stop()))) {
        expect(status).toBe(0);
        expect(stdout + stderr).not.toContain('is not a setting');
      }
    });
  },
  ['kustomize'],
);
