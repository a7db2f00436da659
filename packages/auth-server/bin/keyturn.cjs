#!/usr/bin/env node
// CommonJS, because libuv sizes its pool at first use, and loading an ES module is a use.
process.env.UV_THREADPOOL_SIZE ||= String(Math.min(require('node:os').availableParallelism() + 2, 128));
import('../dist/cli/main.js');
