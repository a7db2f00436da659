// The packed guard, as a project of someone else's meets it.
import { mkdirSync, readdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { ROOT, run } from '../../../e2e/support/processes.js';
import { suiteScope } from '../../../e2e/support/suites.js';

const ENTRY_POINTS = ['', '/koa', '/express', '/fastify', '/nest', '/testing'].map((path) => `@keyturn/guard${path}`);
const scope = suiteScope();
let tarball;

beforeAll(async () => {
  const directory = scope.directory();
  await run('npm', ['pack', '--ignore-scripts', '-w', '@keyturn/guard', '--pack-destination', directory], {
    cwd: ROOT,
  });
  tarball = join(directory, readdirSync(directory)[0]);
});

/** A directory with these files and the unpacked guard. Every other package is this checkout's, one level up. */
async function project(files) {
  const outer = scope.directory();
  symlinkSync(join(ROOT, 'node_modules'), join(outer, 'node_modules'));
  const cwd = join(outer, 'project');
  const installed = join(cwd, 'node_modules/@keyturn/guard');
  mkdirSync(installed, { recursive: true });
  await run('tar', ['-xzf', tarball, '-C', installed, '--strip-components=1']);
  for (const [name, text] of Object.entries({ 'package.json': '{}', ...files })) writeFileSync(join(cwd, name), text);
  const node = (...args) => run(process.execPath, args, { cwd });
  const tool = (path, ...args) => node(join(ROOT, 'node_modules', path), ...args);
  const compile = (...args) =>
    tool('typescript/bin/tsc', '--strict', '--experimentalDecorators', '--types', 'node', ...args);
  return { node, tool, compile };
}

test('publint and @arethetypeswrong/cli find nothing', async () => {
  const { tool } = await project({});
  expect(await tool('.bin/publint', 'run', tarball, '--strict', '--level', 'warning')).toContain('All good');
  expect(await tool('.bin/attw', tarball, '--no-definitely-typed')).toContain('No problems found');
});

test('every example in the README compiles as strict TypeScript, and runs', async () => {
  const readme = readFileSync(join(ROOT, 'packages/guard/README.md'), 'utf8');
  const examples = [...readme.matchAll(/```\w+\n\/\/ (\S+)\n(.*?)\n```/gs)].map(([, name, code]) => [
    name.replace(/js$/, 'ts'),
    code,
  ]);
  expect(examples.length).toBe(readme.match(/```/g).length / 2);
  const { node, compile } = await project({
    ...Object.fromEntries(examples),
    'frameworks.test.mjs': `
      import assert from 'node:assert';
      import { createTestIssuer } from '@keyturn/guard/testing';
      import request from 'supertest';
      import { connect } from './issuers.mjs';
      const { guard, headers } = await createTestIssuer();
      for (const name of ['express', 'fastify', 'nest', 'http']) {
        const app = await (await import('./' + name + '.mjs')).createApp(guard);
        await (name === 'fastify' ? app.ready() : name === 'nest' && app.init());
        const api = request(app.server ?? app.getHttpServer?.() ?? app);
        await api.get('/orders').expect(401);
        await api.get('/orders').set(await headers()).expect(403);
        await api.get('/orders').set(await headers({ scopes: ['read'] })).expect(200, { owner: 'test-user' });
      }
      const both = connect('http://127.0.0.1:1/a', 'http://127.0.0.1:1/b');
      assert.equal(both.status().length, 2);
      both.close();`,
  });
  await compile('--module', 'nodenext', '--skipLibCheck', ...examples.map(([name]) => name));
  expect(await node('--test', 'app.test.mjs', 'frameworks.test.mjs', 'dpop.test.mjs')).toMatch(/pass 3/);
});

test('a CommonJS project gets types, and the same guard as by import', async () => {
  const { node, compile } = await project({
    'use.cts': `
      import { GuardError, when } from '@keyturn/guard';
      import { allow, protect } from '@keyturn/guard/express';
      import { createTestIssuer } from '@keyturn/guard/testing';
      import express from 'express';
      const app = express();
      app.get('/:id', allow(when((_principal, request) => request.params.id === '1')), (request, response) => {
        response.send(request.params.id.trim());
      });
      // @ts-expect-error
      () => allow(7);
      Promise.all([createTestIssuer(), import('@keyturn/guard')]).then(([{ guard }, imported]) => {
        protect(app, guard);
        console.log(String((imported.GuardError as unknown) === GuardError));
      });`,
  });
  await compile('--module', 'node16', 'use.cts');
  expect(await node('use.cjs')).toBe('true\n');
  expect(await node('-p', `${JSON.stringify(ENTRY_POINTS)}.map(require).length + ''`)).toBe('6\n');
});

test('Jest needs no setting', async () => {
  const { tool } = await project({
    'app.test.js': `
      const { allow, protect, scope } = require('@keyturn/guard/express');
      const { createTestIssuer } = require('@keyturn/guard/testing');
      const request = require('supertest');
      test('a guarded route', async () => {
        const { guard, headers } = await createTestIssuer();
        const app = require('express')().get('/', allow(scope('read')), (_request, response) => response.end());
        protect(app, guard);
        await request(app).get('/').set(await headers({ scopes: ['read'] })).expect(200);
        await request(app).get('/').expect(401);
      });`,
  });
  expect(JSON.parse(await tool('jest/bin/jest.js', '--json', '--no-cache')).numPassedTests).toBe(1);
});
