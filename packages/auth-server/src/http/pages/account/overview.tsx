import type { ComponentChildren, VNode } from 'preact';
import type { AllowedApp } from '../../../account/allowed-apps.js';
import type { SignedInDevice } from '../../../account/devices.js';
import { utcMinute } from '../../../account/wording.js';
import { PATHS } from '../../../oauth/discovery.js';
import type { Settings } from '../../../settings.js';
import { passwordUrlOf } from '../../../sign-in/settings.js';
import { Done, QuietLink } from '../controls.js';
import type { Pages } from '../pages.js';
import { ScopeList } from '../scope-list.js';
import { isLocal } from './profile.js';
import { type TaskName, taskPath, VisitForm } from './tasks.js';
import type { Visit } from './visit.js';

export interface OverviewProps {
  pages: Pages;
  settings: Settings;
  visit: Visit;
  outcome: string | undefined;
  pendingAddress: string | undefined;
  apps: readonly AllowedApp[];
  devices: readonly (SignedInDevice & { description: string; isThis: boolean })[];
  hasMoreDevices: boolean;
}

function Row({
  title,
  action,
  children,
}: {
  title: string;
  action?: VNode | false;
  children?: ComponentChildren;
}): VNode {
  return (
    <li class="row">
      <div>
        <strong>{title}</strong>
        {children}
      </div>
      {action}
    </li>
  );
}

function Section({ title, children }: { title: string; children: ComponentChildren }): VNode {
  return (
    <section>
      <h2>{title}</h2>
      {children}
    </section>
  );
}

/** The label is short, and `of` completes it for those who hear the page. */
function TaskLink({ pages, task, label, of }: { pages: Pages; task: TaskName; label: string; of: string }): VNode {
  return (
    <a href={pages.base + taskPath(task)} class="button quiet" aria-label={`${label} ${of}`}>
      {label}
    </a>
  );
}

interface TaskButtonProps extends Pick<OverviewProps, 'pages' | 'visit'> {
  task: TaskName;
  label: string;
  of?: string;
  id?: string;
}

function TaskButton({ pages, visit, task, label, of, id }: TaskButtonProps): VNode {
  return (
    <VisitForm visit={visit} action={pages.base + taskPath(task)}>
      <button type="submit" class="quiet" name="id" value={id} aria-label={of && `${label} ${of}`}>
        {label}
      </button>
    </VisitForm>
  );
}

function Profile({ pages, settings, visit, pendingAddress }: OverviewProps): VNode {
  const { firstName, lastName, email, emailVerified, source } = visit.user;
  const isMailed = isLocal(visit) && settings.mailUrl !== undefined;
  const change = (task: TaskName, of: string): VNode => <TaskLink {...{ pages, task, of }} label="Change" />;
  const passwordUrl = passwordUrlOf(settings.signIn, source);
  return (
    <Section title="Your details">
      <ul class="rows">
        <Row title="Name" action={isLocal(visit) && change('name', 'name')}>
          <p>{[firstName, lastName].filter(Boolean).join(' ') || 'Not given'}</p>
        </Row>
        <Row title="E-mail address" action={isMailed && change('address', 'e-mail address')}>
          <p>{email ? `${email} (${emailVerified ? 'verified' : 'not verified'})` : 'Not given'}</p>
          {pendingAddress && <p>It becomes {pendingAddress} when you open the link that was sent there.</p>}
        </Row>
        {isMailed && email && !emailVerified && (
          <Row
            title="Verify your address"
            action={<TaskButton {...{ pages, visit }} task="verify-address" label="Send link" />}
          >
            <p>Then you can always reset a forgotten password.</p>
          </Row>
        )}
        <Row
          title="Password"
          action={
            isLocal(visit)
              ? change('password', 'password')
              : !!passwordUrl && <QuietLink href={passwordUrl} label="Change it there" />
          }
        >
          {!isLocal(visit) && <p>Your password and details are kept in your organization’s directory ({source}).</p>}
        </Row>
      </ul>
    </Section>
  );
}

function SecondFactor({ pages, visit: { user } }: OverviewProps): VNode {
  const left = user.recoveryCodes?.length ?? 0;
  return (
    <Section title="Second factor">
      <ul class="rows">
        {user.totpSecret ? (
          <>
            <Row
              title="Authenticator app"
              action={<TaskLink pages={pages} task="second-factor-off" label="Turn off" of="the second factor" />}
            >
              <p>On. For a new phone, turn it off and set it up again.</p>
            </Row>
            <Row
              title="Recovery codes"
              action={<TaskLink pages={pages} task="new-recovery-codes" label="Make new" of="recovery codes" />}
            >
              <p>{left} left</p>
            </Row>
          </>
        ) : (
          <Row
            title="Authenticator app"
            action={<TaskLink pages={pages} task="second-factor" label="Set up" of="a second factor" />}
          >
            <p>Off. Your password alone opens your account.</p>
          </Row>
        )}
      </ul>
    </Section>
  );
}

function Apps({ pages, settings, visit, apps }: OverviewProps): VNode {
  return (
    <Section title="Apps that you have allowed">
      {apps.length === 0 ? (
        <p>None.</p>
      ) : (
        <ul class="rows">
          {apps.map(({ clientId, name, scopes }) => (
            <Row
              key={clientId}
              title={name}
              action={
                <TaskButton {...{ pages, visit }} task="withdraw" label="Withdraw" of={`from ${name}`} id={clientId} />
              }
            >
              <ScopeList {...{ scopes, settings }} />
            </Row>
          ))}
        </ul>
      )}
    </Section>
  );
}

function Devices({ pages, visit, devices, hasMoreDevices }: OverviewProps): VNode {
  return (
    <Section title="Where you are signed in">
      <ul class="rows">
        {devices.map(({ id, description, isThis, clientIds, address, lastUsedAtMs }) => {
          const title = isThis ? `${description} (this browser)` : description;
          const use = [address && `From ${address}.`, lastUsedAtMs && `Last used on ${utcMinute(lastUsedAtMs)}.`];
          return (
            <Row
              key={id}
              title={title}
              action={<TaskButton {...{ pages, visit, id }} task="end-device" label="Sign out" of={title} />}
            >
              <p>{clientIds.map((clientId) => pages.appName(clientId)).join(', ') || 'No app'}</p>
              <p>{use.filter(Boolean).join(' ')}</p>
            </Row>
          );
        })}
      </ul>
      {hasMoreDevices && <p>There are more, which were used longer ago. Signing out everywhere reaches them too.</p>}
      <TaskButton {...{ pages, visit }} task="end-all" label="Sign out everywhere" />
    </Section>
  );
}

export function Overview(props: OverviewProps): VNode {
  const { pages, visit, outcome } = props;
  return (
    <>
      <p>
        You are signed in as <strong>{visit.user.username}</strong>. <a href={pages.base + PATHS.logout}>Sign out</a>
      </p>
      <Done message={outcome} />
      <Profile {...props} />
      <SecondFactor {...props} />
      <Apps {...props} />
      <Devices {...props} />
    </>
  );
}
