import type { VNode } from 'preact';
import type { PendingAuthorization } from '../../oauth/provider/interactions.js';
import type { Settings } from '../../settings.js';
import { isOpenIdScope } from '../../tokens/scopes.js';
import { Form } from './controls.js';
import { ScopeList } from './scope-list.js';

/** RFC 8628 §5.4: the code lets users see whose device they are about to let in. */
function DeviceWarning({ userCode }: { userCode: string }): VNode {
  return (
    <>
      <p class="user-code">{userCode}</p>
      <p>
        Allow only if you began this sign-in yourself, and your device shows this code. If someone sent you the code or
        the link, deny: they would get into your account.
      </p>
    </>
  );
}

function OtherAccountButton(): VNode {
  return (
    <button type="submit" name="account" value="other" class="quiet">
      Use another account
    </button>
  );
}

interface ConsentProps {
  settings: Settings;
  pending: PendingAuthorization;
  app: string;
  username: string;
}

export function Consent({
  settings,
  pending: { scopes, userCode, redirectUri = '' },
  app,
  username,
}: ConsentProps): VNode {
  const wish = scopes.every(isOpenIdScope) ? 'to know who you are' : 'to act for you';
  const host = /^https?:/i.test(redirectUri) && URL.parse(redirectUri)?.host;
  return (
    <>
      <p>You are signed in as {username}.</p>
      <p>
        <strong>{app}</strong> asks {wish}. It will be able to:
      </p>
      <ScopeList {...{ scopes, settings }} />
      {host && <p>Your answer goes to {host}.</p>}
      {userCode && <DeviceWarning userCode={userCode} />}
      <Form>
        <button type="submit" name="consent" value="allow">
          Allow
        </button>
        <button type="submit" name="consent" value="deny" class="quiet">
          Deny
        </button>
        <OtherAccountButton />
      </Form>
    </>
  );
}

export function AccountChoice({ intro, username }: { intro: VNode; username: string }): VNode {
  return (
    <Form>
      {intro}
      <button type="submit" name="account" value="current">
        Continue as {username}
      </button>
      <OtherAccountButton />
    </Form>
  );
}
