import { prepare } from './prepare.js';

prepare();
await import('../e2e/simulation/main.js');
