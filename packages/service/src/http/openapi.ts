import { z } from 'zod';
import type { Route } from './routes.js';

export interface ApiDescription {
  title: string;
  /** `securitySchemes`, any one of which a guarded route takes. */
  schemes: Record<string, object>;
  adminSignIn?: AdminSignIn;
}

/** The password grant of this same server, through a public client, for the routes whose paths begin so. */
export interface AdminSignIn {
  pathPrefix: string;
  clientId: string;
  /** Each scope, and what it allows. */
  scopes: Record<string, string>;
}

/** The two ways to send an access token. OpenAPI cannot make a proof, so the second only describes. */
export const TOKEN_SCHEMES = {
  bearer: { type: 'http', scheme: 'bearer' },
  dpop: {
    type: 'http',
    scheme: 'dpop',
    description: 'A token that is bound to a key, with a new proof in the `DPoP` header of each request (RFC 9449)',
  },
};

const ERROR = z.object({ error: z.string(), error_description: z.string() });

function content(schema: z.ZodType, io: 'input' | 'output', type = 'application/json'): object {
  const mediaType = schema instanceof z.ZodString ? 'text/plain' : type;
  return { content: { [mediaType]: { schema: z.toJSONSchema(schema, { io, unrepresentable: 'any' }) } } };
}

function parametersOf({ path, query }: Route): object[] {
  const inPath = [...path.matchAll(/:(\w+)/g)].map(([, name]) => ({
    name,
    in: 'path',
    required: true,
    schema: { type: 'string' },
  }));
  if (!query) return inPath;
  const { properties = {}, required = [] } = z.toJSONSchema(query, { io: 'input', unrepresentable: 'any' });
  const inQuery = Object.entries(properties).map(([name, schema]) => ({
    name,
    in: 'query',
    required: required.includes(name),
    schema,
  }));
  return [...inPath, ...inQuery];
}

function operation(route: Route, schemes: string[]): object {
  const { summary, rule, body, form, response, credentials, status = 200 } = route;
  const request = body ? content(body, 'input') : form && content(form, 'input', 'application/x-www-form-urlencoded');
  const accepted = rule.isPublic ? (credentials ? [credentials] : []) : schemes;
  return {
    summary,
    description: rule.isPublic ? undefined : `Rule: \`${rule.text}\``,
    'x-rule': rule.text,
    tags: [route.path.split('/')[1]],
    security: accepted.map((name) => ({ [name]: [] })),
    parameters: parametersOf(route),
    requestBody: request && { required: !route.isBodyOptional, ...request },
    responses: {
      [status]: { description: 'Done', ...(response && content(response, 'output')) },
      default: { description: 'Refused or failed', ...content(ERROR, 'output') },
    },
  };
}

const OWN_CREDENTIALS = {
  client: { type: 'http', scheme: 'basic', description: "A client's id and secret" },
  user: { type: 'http', scheme: 'basic', description: "A user's name and password" },
  metrics: { type: 'http', scheme: 'bearer', description: 'The metrics token from the settings' },
};

function adminScheme({ clientId, scopes }: AdminSignIn): object {
  return {
    type: 'oauth2',
    description: `An administrator's name and password, through the client \`${clientId}\`, which has no secret`,
    // Relative, as `servers` is, so that it holds under any name of the host and any path of the issuer.
    flows: { password: { tokenUrl: 'oauth/token', scopes } },
  };
}

export function openApi(routes: readonly Route[], { title, schemes, adminSignIn }: ApiDescription): object {
  const paths: Record<string, Record<string, object>> = {};
  const securitySchemes: Record<string, object> = {
    ...(adminSignIn && { admin: adminScheme(adminSignIn) }),
    ...schemes,
  };
  for (const route of routes) {
    if (!route.summary || route.method === 'ALL') continue;
    const path = route.path.replace(/:(\w+)/g, '{$1}');
    const isAdmin = adminSignIn && path.startsWith(adminSignIn.pathPrefix);
    const accepted = [...Object.keys(schemes), ...(isAdmin ? ['admin'] : [])];
    paths[path] = { ...paths[path], [route.method.toLowerCase()]: operation(route, accepted) };
    if (route.credentials) securitySchemes[route.credentials] = OWN_CREDENTIALS[route.credentials];
  }
  return {
    openapi: '3.1.0',
    info: { title, version: '1' },
    servers: [{ url: './' }],
    paths,
    components: { securitySchemes },
  };
}
