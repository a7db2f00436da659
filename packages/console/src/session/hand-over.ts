// An operator's tokens are kept in memory. They are in sessionStorage only between one page's `pagehide` and the next
// one's start, so that a reload keeps its session.
//
// Kept there all the time, they would be copied into a duplicated tab. Two tabs would then spend one rotating refresh
// token, and reuse detection would end the session. This way the copy finds nothing, and begins a session of its own.
//
// The price: a tab that has left the console, or was closed and can be restored, still holds them, and the browser may
// write that to disk. They die with the session: at sign-out, or when the client's idle lifetime is over. Script that
// is injected into this origin gains nothing that it could not get from the browser's sign-in cookie, with a code flow
// of its own. What keeps such script out is the Content-Security-Policy.

const KEY = 'keyturn-hand-over';

export interface Tokens {
  access_token: string;
  refresh_token?: string | undefined;
}

export function handOverWhenLeaving(current: () => Tokens | undefined): void {
  addEventListener('pagehide', () => {
    const tokens = current();
    if (!tokens) return;
    sessionStorage.setItem(KEY, JSON.stringify(tokens, ['access_token', 'refresh_token']));
  });
  // While this page was in the back-forward cache, a later one in the same tab may have spent its refresh token.
  addEventListener('pageshow', ({ persisted }) => {
    if (!persisted) return;
    current = () => undefined;
    location.reload();
  });
}

export function takeHandedOver(): Tokens | undefined {
  const text = sessionStorage.getItem(KEY);
  sessionStorage.removeItem(KEY);
  return text ? JSON.parse(text) : undefined;
}
