import type { Client, ClientWithSecret } from '@keyturn/auth-server/admin-answers';
import type { Revelation } from '../../dialogs/reveal.js';
import type { Task } from '../../dialogs/task.js';
import { settings } from '../../settings.js';

export const hasKeys = ({ jwks, jwksUri }: Partial<Client>): boolean => Boolean(jwks ?? jwksUri);

/** It must agree with the server's `voidedByClientChange`, and a test holds that. */
function narrows(before: Client, after: Client): boolean {
  return (
    (before.anyScope && !after.anyScope) ||
    (['scopes', 'audiences', 'authorities', 'exchangeFrom'] as const).some((list) =>
      before[list].some((item) => !after[list].includes(item)),
    )
  );
}

export function warningOfEdit(before: Client, after: Client): string | undefined {
  if (narrows(before, after))
    return `This takes something away, so every access token of ${before.id} is revoked. Its sessions go on, and get new tokens at their next refresh.`;
  if (hasKeys(before) === hasKeys(after)) return undefined;
  return hasKeys(after)
    ? `The secret of ${before.id} stops working at once. Its sessions and tokens go on.`
    : `The keys of ${before.id} stop working at once, and it gets a new secret. Its sessions and tokens go on.`;
}

export const isConsole = ({ id }: Client): boolean => id === settings.clientId;

export const lockoutBy = (wayBack: string): Task['lockout'] => ({
  cause: 'Administrators sign in through this client, and could no longer do so.',
  wayBack,
});

export function secretOf({ id, secret }: ClientWithSecret): Revelation | undefined {
  if (secret === undefined) return undefined;
  return { title: `The secret of ${id}`, label: 'Secret', value: secret, advice: 'Put it where the app will read it.' };
}
