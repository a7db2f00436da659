import type { Route } from '@keyturn/service/http/routes';
import type { RouteServices } from '../context.js';
import type { Pages } from './pages.js';

export function frontPageRoute({ settings }: RouteServices, pages: Pages): Route {
  const text = 'This is where your apps send you to sign in. Here you can also look after your account.';
  const toConsole = settings.console ? { href: `${pages.base}/console/`, label: 'Admin console' } : undefined;
  return pages.entry('/', (ctx) => pages.tell(ctx, 'Welcome', text, [pages.wayToAccount, toConsole]));
}
