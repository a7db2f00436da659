import { openMigrated } from '@keyturn/service/database/migrate';
import type { Extensions } from './embedding.js';
import { masterKeySource } from './keys/master-key.js';
import { Rotator } from './keys/rotation.js';
import { Vault } from './keys/vault.js';
import { Memory } from './memory.js';
import { Passwords } from './passwords/passwords.js';
import { HashQueue, hashConcurrency } from './passwords/queue.js';
import { databaseLocation, type Settings } from './settings.js';
import { Chain } from './sign-in/chain.js';
import { ClientSecrets } from './sign-in/client-secrets.js';
import { Limits } from './sign-in/limits.js';
import { SignIn } from './sign-in/sign-in.js';
import { configuredSources } from './sign-in/sources/configured.js';
import { Throttle } from './sign-in/throttle.js';
import { readLegacyToken } from './spring/legacy-tokens.js';
import { Activity } from './storage/activity.js';
import { SignInLog } from './storage/audit.js';
import { SCHEMA } from './storage/migrations.js';
import type { Store } from './storage/store.js';
import { Feed } from './tokens/feed.js';
import { Issuer } from './tokens/issuer.js';
import { Minter } from './tokens/minter.js';
import { TokenReader } from './tokens/reader.js';
import { Sessions } from './tokens/sessions.js';
import { Users } from './users/users.js';

const COMMAND_TIMEOUT_MS = 60_000;

/** Everything that the server and the commands work with. */
export interface Parts {
  settings: Settings;
  store: Store;
  vault: Vault;
  memory: Memory;
  rotator: Rotator;
  passwords: Passwords;
  users: Users;
  chain: Chain;
  limits: Limits;
  log: SignInLog;
  activity: Activity;
  signIn: SignIn;
  clientSecrets: ClientSecrets;
  sessions: Sessions;
  minter: Minter;
  issuer: Issuer;
  reader: TokenReader;
  feed: Feed;
}

export interface PartsOptions extends Extensions {
  now?: () => number;
  /** How many processes share this machine's cores. */
  workers?: number;
  /** A command waits longer for the database, queues any number of hashes, and has no custom sources. */
  isCommand?: boolean;
}

async function assemble(settings: Settings, store: Store, options: PartsOptions): Promise<Parts> {
  const { isCommand, workers } = options;
  const chainSettings = settings.signIn.filter(({ type }) => !isCommand || type !== 'custom');
  const sources = await configuredSources(chainSettings, options.sources);
  const vault = await Vault.open(store, masterKeySource(settings));
  const memory = new Memory(store, vault);
  const queue = new HashQueue(hashConcurrency(workers), isCommand ? Number.POSITIVE_INFINITY : settings.hashQueue);
  const passwords = new Passwords(queue);
  const sourceNames = [...new Set([...settings.signIn, ...(options.sources ?? [])].map(({ name }) => name))];
  const chain = new Chain(store, passwords, sources);
  const limits = new Limits(new Throttle(store, vault.derive('throttle')), settings);
  const log = new SignInLog(store);
  const sessions = new Sessions(store);
  const minter = new Minter(store, memory, settings.issuer, options.claims);
  return {
    settings,
    store,
    vault,
    memory,
    rotator: new Rotator(vault, settings),
    passwords,
    users: new Users(passwords, { passwordMinLength: settings.passwordMinLength, sourceNames }),
    chain,
    limits,
    log,
    activity: new Activity(store),
    signIn: new SignIn({ store, vault, chain, limits, queue, log }),
    clientSecrets: new ClientSecrets({ store, passwords, limits, log }),
    sessions,
    minter,
    issuer: new Issuer(store, minter, sessions),
    reader: new TokenReader({
      store,
      memory,
      sessions,
      issuer: settings.issuer,
      readForeign: (token) => readLegacyToken({ store, memory, chain }, token),
    }),
    feed: new Feed(store, memory),
  };
}

/** Opens and migrates the database. End with `parts.store.db.destroy()`. */
export async function openParts(settings: Settings, options: PartsOptions = {}): Promise<Parts> {
  const db = await openMigrated(databaseLocation(settings), SCHEMA, options.isCommand ? COMMAND_TIMEOUT_MS : undefined);
  try {
    return await assemble(settings, { db, now: options.now ?? Date.now }, options);
  } catch (error) {
    await db.destroy();
    throw error;
  }
}
