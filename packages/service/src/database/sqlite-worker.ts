// The other end of sqlite-thread.ts. scripts/build.js puts it beside the bundle that starts it.
import { parentPort } from 'node:worker_threads';
import Sqlite from 'better-sqlite3';
import { codeOf, messageOf } from '../problem.js';
import type { ThreadAnswer, ThreadRequest } from './sqlite-thread.js';

/** No connection is kept, so the main one is the last to close, and leaves a database of one file. */
function rowsOf({ file, sql, bindings, readonly }: ThreadRequest): unknown[] {
  const connection = new Sqlite(file, { readonly, fileMustExist: true });
  try {
    return connection.prepare(sql).all(bindings);
  } finally {
    connection.close();
  }
}

function answerTo(request: ThreadRequest): ThreadAnswer {
  try {
    return { rows: rowsOf(request) };
  } catch (error) {
    return { failure: { message: messageOf(error), code: codeOf(error) } };
  }
}

parentPort?.on('message', (request: ThreadRequest) => parentPort?.postMessage(answerTo(request)));
