import { render, type VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { Alert } from './controls.js';
import { Audit } from './pages/audit.js';
import { Clients } from './pages/clients.js';
import { Keys } from './pages/keys.js';
import { Overview } from './pages/overview.js';
import { Playground } from './pages/playground.js';
import { UserPage } from './pages/user.js';
import { Roles, Users } from './pages/users.js';
import { reasonOf, signIn, signOut } from './session.js';
import { settings } from './settings.js';

const PAGES = { Overview, Keys, Users, Roles, Clients, Audit, Playground };

function Console({ failure }: { failure: string | undefined }): VNode {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  const [section, query] = hash.slice(1).split('?');
  const [current, Page] = Object.entries(PAGES).find(([name]) => name.toLowerCase() === section) ?? [
    'Overview',
    Overview,
  ];
  const username = new URLSearchParams(query).get('name');
  return (
    <>
      <header>
        <strong>{settings.brandName}</strong>
        <nav>
          {!failure &&
            Object.keys(PAGES).map((name) => (
              <a key={name} href={`#${name.toLowerCase()}`} aria-current={name === current ? 'page' : undefined}>
                {name}
              </a>
            ))}
        </nav>
        <button type="button" onClick={signOut}>
          Sign out
        </button>
      </header>
      <main key={hash}>
        {failure ? <Alert message={failure} /> : username ? <UserPage name={username} /> : <Page />}
      </main>
    </>
  );
}

document.title = `Console · ${settings.brandName}`;
render(<Console failure={await signIn().then(() => undefined, reasonOf)} />, document.body);
