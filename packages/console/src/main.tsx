import { render } from 'preact';
import { reasonOf } from './api/refusal.js';
import { reloadAll } from './api/use-admin.js';
import { Console, NotSignedIn } from './app.js';
import { openTask } from './dialogs/task.js';
import { followUrl } from './route.js';
import { signIn } from './session/session.js';

try {
  await signIn();
  followUrl();
  addEventListener('hashchange', followUrl);
  // Not by polling, which would keep an unattended session alive. Nor behind a form, which a sign-in would take away.
  document.addEventListener('visibilitychange', () => document.hidden || openTask.value || reloadAll());
  render(<Console />, document.body);
} catch (error) {
  render(<NotSignedIn reason={reasonOf(error)} />, document.body);
}
