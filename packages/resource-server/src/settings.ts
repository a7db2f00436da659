import { ExpressionError, expression } from '@keyturn/guard';
import { duration } from '@keyturn/service/duration';
import { invalid } from '@keyturn/service/problem';
import { baseUrl, flag, httpUrl, isLoopback, list, serviceFields, whole } from '@keyturn/service/settings/fields';
import { checkDatabase, checkTransport, type Environment, loadSettings } from '@keyturn/service/settings/load';
import { withoutServiceLinks } from '@keyturn/service/settings/service-links';
import { findUnknownVariables, type UnknownVariable } from '@keyturn/service/settings/variables';
import type { YamlFile } from '@keyturn/service/settings/yaml';
import { z } from 'zod';
import { type PathRule, parseMatch, unreachableRule } from './gateway/rules.js';

export const PREFIX = 'KEYTURN_API_';

const QUOTE_IT = 'Put an expression that has a # in quotes, or YAML takes the rest for a comment';
const WRITE_IT_IN_CODE =
  "What an expression cannot say belongs in the API, as the guard's when((principal, request) => …)";

const text = z.string().min(1).optional();
const preset = z.enum(['keycloak', 'auth0', 'entra', 'okta', 'cognito']).optional();
const timeout = duration.refine((ms) => ms > 0, 'must be more than 0');
const claimMapping = { preset, authoritiesClaim: text, authorityPrefix: text, usernameClaim: text };

export const settingsSchema = z.strictObject({
  ...serviceFields,
  port: whole(1, 65_535).default(8080),
  issuerUrl: baseUrl.optional(),
  audience: text,
  publicUrl: baseUrl.optional(),
  clientId: text,
  clientSecret: text,
  modes: list(z.enum(['bearer', 'basic', 'none'])).optional(),
  basicScopes: list(z.string()).optional(),
  tokenHeaders: list(z.string().regex(/^[\w-]+$/, 'must be a header name')).optional(),
  queryToken: flag.default(false),
  maxTokenLength: whole(1, 1_000_000).default(8192),
  proofMaxAge: duration.refine((ms) => ms >= 1000 && ms <= 300_000, 'must be 1s to 5m').prefault('60s'),
  maxRememberedProofs: whole(1, 8_000_000).default(1_000_000),
  maxStale: duration.refine((ms) => ms >= 1000, 'must be 1s or more').prefault('24h'),
  roleHierarchy: z.record(z.string(), list(z.string())).default({}),
  ...claimMapping,
  otherIssuers: z
    .array(
      z.strictObject({
        issuer: baseUrl,
        audience: z.union([z.string().min(1), z.array(z.string().min(1)).min(1)], 'must be a name or a list of names'),
        jwksUri: httpUrl.optional(),
        ...claimMapping,
      }),
    )
    .default([]),
  legacySecret: text,
  legacyPem: text,
  upstream: baseUrl.optional(),
  upstreamTimeout: timeout.prefault('30s'),
  callerTimeout: timeout.prefault('60s'),
  allowEncodedSlash: flag.default(false),
  rules: z
    .array(z.strictObject({ match: z.string().trim(), access: z.string(`must be an expression. ${QUOTE_IT}`).trim() }))
    .optional(),
});

type Read = z.output<typeof settingsSchema>;

export type Settings = Omit<Read, 'rules'> & {
  issuer: string;
  modes: NonNullable<Read['modes']>;
  tokenHeaders: string[];
  /** With rules, this server is a gateway and has no sample API. */
  rules: PathRule[] | undefined;
};

function compiledRules(rules: NonNullable<Read['rules']>, yaml: YamlFile | undefined): PathRule[] {
  const fail = (path: PropertyKey[], message: string, offset?: number): never => {
    const where = yaml?.locate(['rules', ...path], offset) ?? 'rules';
    throw invalid(`${where}: ${message}`);
  };
  const compiled = rules.map(({ match, access }, index): PathRule => {
    const pattern = parseMatch(match);
    if (typeof pattern === 'string') return fail([index, 'match'], pattern);
    try {
      const rule = expression(access);
      const missing = rule.variables?.find((name) => !pattern.variables.has(name));
      if (missing)
        fail(
          [index, 'access'],
          `#${missing} needs {${missing}} in "${match}": once, as a whole segment, and not between two **`,
        );
      return { ...pattern, match, rule };
    } catch (error) {
      if (!(error instanceof ExpressionError)) throw error;
      const advice = error.offset === access.length ? QUOTE_IT : WRITE_IT_IN_CODE;
      return fail([index, 'access'], `${error.reason} in "${access}". ${advice}`, error.offset);
    }
  });
  const [late, early] = unreachableRule(compiled) ?? [];
  if (late)
    fail(
      [compiled.indexOf(late), 'match'],
      `the rule "${late.match}" can never match, because "${early?.match}" comes first. Move it up, or remove it`,
    );
  return compiled;
}

function withDemoDefaults(read: Read, issuer: string): Read {
  return {
    audience: 'testjwtresourceid',
    clientId: 'keyturn-api',
    clientSecret: 'demo-api-secret',
    modes: ['bearer', 'basic'],
    basicScopes: ['read', 'write'],
    tokenHeaders: ['Authorization', 'X-Auth-Token', 'X-Token'],
    ...read,
    // For the console's playground.
    corsOrigins: read.corsOrigins.length > 0 ? read.corsOrigins : [new URL(issuer).origin],
  };
}

function checkModes({ modes, host, clientId, clientSecret, legacySecret, legacyPem }: Settings): void {
  if (modes.length === 0 || (modes.includes('none') && modes.length > 1))
    throw invalid(`${PREFIX}MODES must be bearer, basic, both, or none alone`);
  if (modes.includes('none') && !isLoopback(host))
    throw invalid(`${PREFIX}MODES=none is for development, and needs a loopback ${PREFIX}HOST`);
  if (!clientId !== !clientSecret || (modes.includes('basic') && !clientId)) {
    throw invalid(`${PREFIX}CLIENT_ID and ${PREFIX}CLIENT_SECRET go together, and the basic mode needs them`);
  }
  if (legacySecret && legacyPem) throw invalid(`Set ${PREFIX}LEGACY_SECRET or ${PREFIX}LEGACY_PEM, not both`);
}

export const unknownVariables = (env: Environment): UnknownVariable[] =>
  findUnknownVariables(settingsSchema, { env, prefix: PREFIX });

export async function readSettings(given: Environment, demo = false): Promise<Settings> {
  const env = withoutServiceLinks(given);
  const loaded = await loadSettings(settingsSchema, { env, prefix: PREFIX, defaultFile: 'keyturn-api.yaml' });
  const issuer = loaded.settings.issuer ?? `http://127.0.0.1:${env.KEYTURN_PORT || 9000}`;
  if (!URL.canParse(issuer)) throw invalid('KEYTURN_PORT must be a whole number from 1 to 65535');
  const read = demo ? withDemoDefaults(loaded.settings, issuer) : loaded.settings;
  if (read.upstream && !read.rules?.length)
    throw invalid('An upstream needs rules; with none, every request would be denied');
  const settings: Settings = {
    ...read,
    issuer,
    modes: read.modes ?? ['bearer'],
    tokenHeaders: read.tokenHeaders ?? ['Authorization'],
    rules: read.rules && compiledRules(read.rules, loaded.yaml),
  };
  checkTransport(settings, PREFIX);
  checkDatabase(settings, PREFIX);
  checkModes(settings);
  const readsAddress = settings.rules?.some(({ rule }) => rule.text.includes('hasIpAddress('));
  if (readsAddress && !settings.upstream && settings.trustedProxies.length === 0)
    throw invalid(
      `hasIpAddress in forward auth needs ${PREFIX}TRUSTED_PROXIES: only the proxy knows the caller's address`,
    );
  return settings;
}
