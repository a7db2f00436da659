import { permitAll } from '@keyturn/guard';
import type { Route } from '@keyturn/service/http/routes';

// Every page works without it, the copy buttons aside.
const SCRIPT = `
// A page that answered a form is fetched anew on reload and on Back, so the browser does not ask to send it again.
history.replaceState(null, '', location.href);

// The server answers a form that comes twice only once, but a second click could still cut off the app's own page.
// After a while the form works again, since a redirect to a native app leaves this page standing.
let sentAt = -Infinity;
addEventListener('pageshow', () => { sentAt = -Infinity; });
addEventListener('submit', (event) => {
  if (event.timeStamp - sentAt < 10000) event.preventDefault();
  else sentAt = event.timeStamp;
});

for (const button of document.querySelectorAll('[data-copy]')) {
  button.hidden = false;
  button.addEventListener('click', async () => {
    const source = document.getElementById(button.dataset.copy);
    let outcome = 'Copied.';
    try {
      await navigator.clipboard.writeText(source.innerText);
    } catch {
      getSelection().selectAllChildren(source);
      outcome = 'Selected. Copy it with your keyboard or menu.';
    }
    button.nextElementSibling.textContent = outcome;
  });
}
`;

export const scriptRoute: Route = {
  method: 'GET',
  path: '/oauth/pages.js',
  rule: permitAll,
  handle(ctx) {
    ctx.type = 'js';
    return SCRIPT;
  },
};
