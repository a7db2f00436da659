import { prepare } from './prepare.js';

prepare();
await import('../e2e/drills/main.js');
