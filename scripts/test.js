import { prepare, run } from './prepare.js';

prepare();
run(process.execPath, ['node_modules/vitest/vitest.mjs', 'run', ...process.argv.slice(2)]);
