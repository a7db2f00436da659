// Compiles the workspaces, and bundles them into dist/, which is the package that `npm pack` makes.
import { cpSync, existsSync, readdirSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { build } from 'esbuild';
import { buildGuardAsCommonJs } from './build-commonjs.js';
import { ROOT, run } from './prepare.js';

process.chdir(ROOT);
const STAMP = 'packages/auth-server/dist/.built';
const CONSOLE = 'packages/auth-server/dist/console';

function isCurrent() {
  const packages = readdirSync('packages').map((name) => `packages/${name}`);
  if (![STAMP, 'dist', ...packages.map((path) => `${path}/dist`)].every(existsSync)) return false;
  const sources = packages.flatMap((path) =>
    readdirSync(`${path}/src`, { recursive: true }).map((file) => `${path}/src/${file}`),
  );
  const builtMs = statSync(STAMP).mtimeMs;
  return [...sources, 'package-lock.json', 'scripts/build.js', 'scripts/build-commonjs.js'].every(
    (file) => statSync(file).mtimeMs <= builtMs,
  );
}

async function buildConsole() {
  const entryPoints = ['main.tsx', 'main.css', 'index.html'].map((name) => `packages/console/src/${name}`);
  await build({ entryPoints, outdir: CONSOLE, bundle: true, minify: true, format: 'esm', loader: { '.html': 'copy' } });
}

/** Only the workspaces are bundled; other packages stay dependencies, so that users get their fixes. */
async function buildPackage() {
  rmSync('dist', { recursive: true, force: true });
  const entries = ['auth-server/dist/index.js', 'auth-server/dist/cli/main.js', 'resource-server/dist/cli/main.js'];
  await build({
    entryPoints: [
      ...entries.map((entry) => `packages/${entry}`),
      // Both servers share the code that starts this thread, and it looks for the file in its own directory.
      { in: 'packages/service/dist/database/sqlite-worker.js', out: 'shared/sqlite-worker' },
    ],
    outbase: 'packages',
    outdir: 'dist',
    chunkNames: 'shared/[name]-[hash]',
    bundle: true,
    splitting: true,
    format: 'esm',
    platform: 'node',
    plugins: [
      {
        name: 'dependencies stay outside',
        setup: ({ onResolve }) =>
          onResolve({ filter: /^[\w@]/ }, ({ path, kind }) =>
            kind === 'entry-point' || path.startsWith('@keyturn/') ? undefined : { external: true },
          ),
      },
    ],
  });
  for (const path of [
    'auth-server/bin',
    'resource-server/bin',
    'auth-server/dist/index.d.ts',
    'auth-server/dist/embedding.d.ts',
  ]) {
    cpSync(`packages/${path}`, `dist/${path}`, { recursive: true });
  }
  cpSync(CONSOLE, 'dist/console', { recursive: true });
}

if (!isCurrent()) {
  run(process.execPath, ['node_modules/typescript/bin/tsc', '-b']);
  await buildGuardAsCommonJs();
  await buildConsole();
  await buildPackage();
  writeFileSync(STAMP, '');
}
