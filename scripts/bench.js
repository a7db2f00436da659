import { join } from 'node:path';
import { install, prepare, ROOT } from './prepare.js';

prepare();
install(join(ROOT, 'bench'));
await import('../bench/main.js');
