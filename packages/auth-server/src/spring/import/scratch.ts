import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto';
import { codeOf, unavailable } from '@keyturn/service/problem';
import Sqlite, { type Statement } from 'better-sqlite3';

const CACHE_KIB = 8000;
const [IV_BYTES, TAG_BYTES] = [12, 16];

type Value = string | number | Buffer | null;

/**
 * A private SQLite database for what is too large for memory. It makes a file only when its cache overflows, with
 * mode 0600, and unlinks that at once, so that not even a killed process leaves it behind.
 */
export class Scratch {
  readonly #db = new Sqlite('');
  readonly #statements = new Map<string, Statement<Value[]>>();
  /** Never leaves the process, so what was sealed cannot be recovered from the disk. */
  readonly #key = randomBytes(32);

  constructor(schema: string) {
    // One transaction that is never committed: nothing here has to last.
    this.#db.exec(`pragma cache_size = -${CACHE_KIB}; begin; ${schema}`);
  }

  #use<Result>(sql: string, use: (statement: Statement<Value[]>) => Result): Result {
    const statement = this.#statements.get(sql) ?? this.#db.prepare<Value[]>(sql);
    this.#statements.set(sql, statement);
    try {
      return use(statement);
    } catch (error) {
      if (!/^SQLITE_(FULL|IOERR|CANTOPEN)/.test(codeOf(error))) throw error;
      throw unavailable(
        `Cannot use a temporary file (${codeOf(error)}); set TMPDIR to a writable directory with room. Nothing was imported`,
        error,
      );
    }
  }

  /** Returns how many rows it changed. */
  run(sql: string, ...values: Value[]): number {
    return this.#use(sql, (statement) => statement.run(...values).changes);
  }

  rows<Row>(sql: string, ...values: Value[]): Row[] {
    return this.#use(sql, (statement) => statement.all(...values) as Row[]);
  }

  /** For anything that may hold a password. */
  seal(plain: Buffer): Buffer {
    const iv = randomBytes(IV_BYTES);
    const cipher = createCipheriv('aes-256-gcm', this.#key, iv);
    return Buffer.concat([iv, cipher.update(plain), cipher.final(), cipher.getAuthTag()]);
  }

  unseal(sealed: Buffer): Buffer {
    const decipher = createDecipheriv('aes-256-gcm', this.#key, sealed.subarray(0, IV_BYTES));
    decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
    return Buffer.concat([decipher.update(sealed.subarray(IV_BYTES, -TAG_BYTES)), decipher.final()]);
  }

  close(): void {
    this.#db.close();
  }
}
