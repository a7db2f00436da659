import type { Session } from '@keyturn/auth-server/admin-answers';
import Bowser from 'bowser';
import type { ComponentChildren, VNode } from 'preact';
import { admin, path, type Send } from '../api/request.js';
import { Action } from '../dialogs/action.js';
import { Card, PageHead } from '../parts/layout.js';
import { Listing } from '../parts/listing.js';
import { Search } from '../parts/search.js';
import { Badge, when } from '../parts/text.js';
import { clientLink, linkTo, userLink } from '../route.js';
import { operator } from '../session/session.js';

function deviceOf({ userAgent }: Session): string {
  if (!userAgent) return 'Unknown device';
  const { browser, os } = Bowser.parse(userAgent);
  return browser.name && os.name ? `${browser.name} on ${os.name}` : userAgent;
}

/** Its end: ids that were made at about the same time may begin alike. */
const shortId = ({ id }: Session): string => id.slice(-8);

const isOwn = ({ id }: Session): boolean => operator().sessionId?.startsWith(id) ?? false;

function EndSession({ session }: { session: Session }): VNode {
  const { id, username, clientId, address, browser } = session;
  return (
    <Action
      label="End"
      fullLabel={`End session ${shortId(session)}`}
      danger
      run={() => admin('DELETE', path`/sessions/${id}`).then(() => ({ notice: `Ended a session of ${username}.` }))}
    >
      <p>
        The session of {username} in {clientId} ({deviceOf(session)}
        {address && `, ${address}`}) ends, and its tokens are revoked.{browser && ' Its browser must sign in again.'}
      </p>
      {isOwn(session) && <p class="caution">You are using this session now.</p>}
    </Action>
  );
}

function SessionList({ fixed }: { fixed?: { user: string } | { client: string } }): VNode {
  return (
    <Listing<Session>
      url="/sessions"
      fixed={fixed}
      columns={{
        Session: (session) => (
          <>
            <a href={linkTo('audit', { session: session.id })}>
              <code>{shortId(session)}</code>
            </a>{' '}
            {isOwn(session) && <Badge tone="good">this tab</Badge>}
            <small>{session.scopes.join(' ')}</small>
          </>
        ),
        Who: ({ username, clientId }) => (
          <>
            <a href={userLink(username)}>{username}</a>
            <small>
              in <a href={clientLink(clientId)}>{clientId}</a>
            </small>
          </>
        ),
        Device: (session) => (
          <>
            {deviceOf(session)}
            <small>
              {[session.address, session.browser && `browser ${session.browser}`].filter(Boolean).join(' · ')}
            </small>
          </>
        ),
        'Signed in': ({ createdAt, amr }) => (
          <>
            {when(createdAt, 'medium')} <small>{amr.length > 0 && `with ${amr.join(', ')}`}</small>
          </>
        ),
        'Last used': ({ lastUsedAt, expiresAt }) => (
          <>
            {when(lastUsedAt, 'medium')} <small>expires {when(expiresAt)}</small>
          </>
        ),
      }}
      actionsFor={(session) => <EndSession session={session} />}
    />
  );
}

interface SessionsCardProps {
  of: { user: string } | { client: string };
  send: Send;
  /** What ending them all does. */
  children: ComponentChildren;
}

export function SessionsCard({ of, send, children }: SessionsCardProps): VNode {
  const notice = `Ended the sessions of ${'user' in of ? of.user : of.client}.`;
  const endAll = (
    <Action label="End all sessions" danger run={() => send('DELETE', '/sessions').then(() => ({ notice }))}>
      {children}
    </Action>
  );
  return (
    <Card title="Sessions" actions={endAll}>
      <SessionList fixed={of} />
    </Card>
  );
}

export function Sessions(): VNode {
  return (
    <>
      <PageHead title="Sessions" />
      <div class="card">
        <Search name="search" label="Search by user, client, address or session id" />
        <SessionList />
      </div>
    </>
  );
}
