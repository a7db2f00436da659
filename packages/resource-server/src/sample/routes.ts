import { allOf, authenticated, authority, principal, type RouteContext, scope, user } from '@keyturn/guard/koa';
import { type Route, route } from '@keyturn/service/http/routes';
import { parsed } from '@keyturn/service/validate';
import { z } from 'zod';
import type { AuthClient } from '../auth-client.js';
import type { SampleData } from './data.js';

const read = scope('read');
const write = scope('write');

const id = z.union(
  [
    z.int().min(0).max(1e15),
    z
      .string()
      .regex(/^\d{1,15}$/)
      .transform(Number),
  ],
  'must be a whole number of up to 15 digits',
);
const text = z.string().trim().min(1, 'cannot be empty').max(255);
const countryCode = z.object({ id: z.int(), name: z.string(), code: z.string(), isoCode: z.string() });
const stuff = z.object({ id: z.int(), description: z.string() });

const idIn = (ctx: RouteContext): number => parsed(id, ctx.params.id, 'The id');

/** By issuer and stable id, so that a name which is given to someone else does not bring the old items. */
function owner(ctx: RouteContext): string {
  const { issuer, subject, username } = principal(ctx);
  return JSON.stringify([issuer, subject ?? username]);
}

function springRoutes(data: SampleData, auth: AuthClient): Route[] {
  return [
    {
      method: 'GET',
      path: '/springjwt/cities',
      summary: 'List cities',
      rule: allOf(read, authority('STANDARD_USER', 'ADMIN_USER')),
      response: z.array(z.object({ id: z.int(), name: z.string() })),
      handle: () => data.cities(),
    },
    {
      method: 'GET',
      path: '/springjwt/users',
      summary: 'List the users of the authorization server',
      rule: allOf(read, authority('ADMIN_USER')),
      handle: async () =>
        (await auth.users()).map((found) => ({
          ...found,
          roles: found.roles.map(({ id, name, description }) => ({ id, roleName: name, description })),
        })),
    },
  ];
}

function countryRoutes(data: SampleData): Route[] {
  return [
    {
      method: 'GET',
      path: '/countrycodes',
      summary: 'List country codes',
      rule: allOf(read, user),
      response: z.array(countryCode),
      handle: () => data.countryCodes(),
    },
    {
      method: 'GET',
      path: '/countrycodes/:id',
      summary: 'Show a country code',
      rule: allOf(read, user),
      response: countryCode,
      handle: (ctx) => data.countryCode(idIn(ctx)),
    },
    route({
      method: 'POST',
      path: '/countrycodes',
      summary: 'Add a country code',
      rule: allOf(write, authority('ADMIN_USER', 'SUPER_ADMIN')),
      body: z.object({
        id: id.nullish(),
        name: text,
        code: z.union([text, z.int().transform(String)], 'is required, as text or a number'),
        isoCode: text,
      }),
      response: countryCode,
      status: 201,
      async handle(ctx, { body }) {
        const added = await data.addCountryCode(body);
        ctx.set('Location', `/countrycodes/${added.id}`);
        return added;
      },
    }),
    {
      method: 'DELETE',
      path: '/countrycodes/:id',
      summary: 'Remove a country code',
      rule: allOf(write, authority('SUPER_ADMIN')),
      status: 204,
      handle: (ctx) => data.removeCountryCode(idIn(ctx)),
    },
  ];
}

function stuffRoutes(data: SampleData): Route[] {
  const path = '/api/v1/stuff';
  return [
    {
      method: 'GET',
      path,
      summary: 'List your items',
      rule: allOf(read, user),
      response: z.array(stuff),
      handle: (ctx) => data.stuff(owner(ctx)),
    },
    route({
      method: 'POST',
      path,
      summary: 'Add an item',
      rule: allOf(write, user),
      body: z.object({ description: z.string().min(1, 'cannot be empty').max(10_000) }),
      response: stuff,
      status: 201,
      handle: (ctx, { body }) => data.addStuff(owner(ctx), body.description),
    }),
    {
      method: 'DELETE',
      path: `${path}/:id`,
      summary: 'Remove one of your items',
      rule: allOf(write, user),
      status: 204,
      handle: (ctx) => data.removeStuff(owner(ctx), idIn(ctx)),
    },
  ];
}

export function sampleRoutes(data: SampleData, auth: AuthClient): Route[] {
  return [
    {
      method: 'GET',
      path: '/hello',
      summary: 'Say hello',
      rule: allOf(authenticated, read),
      response: z.string(),
      handle: () => 'Hello World',
    },
    {
      method: 'GET',
      path: '/info',
      summary: 'Show who is calling',
      rule: allOf(authenticated, read),
      handle(ctx) {
        const { username = null, clientId = null, scopes, authorities, attributes } = principal(ctx);
        return { username, clientId, scopes, authorities, attributes };
      },
    },
    ...springRoutes(data, auth),
    ...countryRoutes(data),
    ...stuffRoutes(data),
  ];
}
