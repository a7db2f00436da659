import type { ClientCache } from '../clients/cache.js';
import type { Vault } from '../keys/vault.js';
import type { Settings } from '../settings.js';
import type { AttemptLimits } from '../sign-in/limits.js';
import type { SourceChain } from '../sign-in/source-chain.js';
import type { Store } from '../storage/store.js';
import type { Users } from '../users/users.js';

export interface AccountServices {
  settings: Settings;
  store: Store;
  vault: Vault;
  clients: ClientCache;
  users: Users;
  chain: SourceChain;
  limits: AttemptLimits;
}
