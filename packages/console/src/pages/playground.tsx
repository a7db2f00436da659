import { decodeJwt, decodeProtectedHeader } from 'jose';
import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { reasonOf } from '../api/refusal.js';
import { SecretInput, Select, TextInput } from '../forms/controls.js';
import { Copyable } from '../parts/copyable.js';
import { Card, PageHead } from '../parts/layout.js';
import { Badge } from '../parts/text.js';
import type { Tokens } from '../session/hand-over.js';
import { settings } from '../settings.js';

type Fields = Record<string, string | undefined>;

const GRANTS = [
  ['password', 'Password'],
  ['client_credentials', 'Client credentials'],
] as const;
const DEMO: Fields = settings.demo
  ? { client_id: 'testjwtclientid', client_secret: 'XY7kmzoNzl100', username: 'john.doe', password: 'jwtpass' }
  : {};
const WATCH_MS = 3000;

interface Exchange {
  id: number;
  what: string;
  status: number;
  text: string;
}

function claimsOf(token: string): string {
  try {
    return JSON.stringify({ header: decodeProtectedHeader(token), claims: decodeJwt(token) }, null, 2);
  } catch {
    return 'The token is opaque: its claims stay on the server.';
  }
}

async function answerTo(url: string, init: RequestInit): Promise<Pick<Exchange, 'status' | 'text'>> {
  try {
    // With no credentials mode, a 401 cannot put up the browser's own sign-in box.
    const response = await fetch(url, { ...init, credentials: 'omit' });
    return { status: response.status, text: await response.text() };
  } catch (error) {
    return {
      status: 0,
      text: `${reasonOf(error)} Is the server running, with this page's origin in its corsOrigins?`,
    };
  }
}

function tokensIn(text: string): Tokens | undefined {
  try {
    const answer: Partial<Tokens> = JSON.parse(text);
    return answer.access_token ? { ...answer, access_token: answer.access_token } : undefined;
  } catch {
    return undefined;
  }
}

function AppControls(): VNode {
  const [grant, setGrant] = useState('password');
  return (
    <div class="fields">
      <Select label="Grant" name="grant_type" options={GRANTS} onChoose={setGrant} />
      <TextInput label="Client" name="client_id" value={DEMO.client_id} required />
      <SecretInput label="Client secret" name="client_secret" value={DEMO.client_secret} />
      <TextInput label="Scope" name="scope" />
      {grant === 'password' && (
        <>
          <TextInput label="User" name="username" value={DEMO.username} required />
          <SecretInput label="Password" name="password" value={DEMO.password} required />
          <TextInput label="One-time code" name="otp" />
        </>
      )}
      <TextInput label="API path" name="path" value="/springjwt/cities" />
    </div>
  );
}

/** Acts as an app would, with that app's credentials and never the operator's. */
export function Playground(): VNode {
  const form = useRef<HTMLFormElement>(null);
  const [tokens, setTokens] = useState<Tokens & { isRevoked?: boolean }>();
  const [log, setLog] = useState<Exchange[]>([]);
  const fields = (): Fields =>
    Object.fromEntries([...new FormData(form.current ?? undefined)].map(([name, value]) => [name, String(value)]));
  const note = (what: string, answer: Pick<Exchange, 'status' | 'text'>): void =>
    setLog((earlier) => [{ id: earlier.length, what, ...answer }, ...earlier]);

  const post = (endpoint: string, parameters: Fields): ReturnType<typeof answerTo> => {
    const { client_id, client_secret } = fields();
    const given = Object.entries({ client_id, client_secret, ...parameters }).filter(
      (entry): entry is [string, string] => Boolean(entry[1]),
    );
    return answerTo(`${settings.issuer}/oauth/${endpoint}`, { method: 'POST', body: new URLSearchParams(given) });
  };
  const grant = async (what: string, parameters: Fields): Promise<void> => {
    const answer = await post('token', parameters);
    const issued = tokensIn(answer.text);
    if (issued) setTokens(issued);
    note(what, issued ? { ...answer, text: 'New tokens' } : answer);
  };
  const signIn = (event: SubmitEvent): void => {
    event.preventDefault();
    const { grant_type, scope, username, password, otp } = fields();
    const what = `${GRANTS.find(([type]) => type === grant_type)?.[1]} grant`;
    void grant(what, { grant_type, scope, username, password, otp });
  };
  const callApi = (): ReturnType<typeof answerTo> =>
    answerTo(`${settings.apiUrl}${fields().path}`, { headers: { authorization: `Bearer ${tokens?.access_token}` } });
  const revoke = async (): Promise<void> => {
    const revoked = await post('revoke', { token: tokens?.refresh_token ?? tokens?.access_token });
    note('Revoke', revoked);
    if (revoked.status !== 200) return;
    setTokens((current) => (current && current === tokens ? { ...current, isRevoked: true } : current));
    if (!settings.apiUrl) return;
    const startMs = performance.now();
    let answer = await callApi();
    while (answer.status === 200 && performance.now() - startMs < WATCH_MS) answer = await callApi();
    note(`GET ${fields().path}, ${Math.round(performance.now() - startMs)} ms later`, answer);
  };

  return (
    <>
      <PageHead title="Playground" />
      <div class="card">
        <form ref={form} onSubmit={signIn}>
          <AppControls />
          <div class="row">
            <button type="submit" class="main">
              Get a token
            </button>
            <button
              type="button"
              disabled={!tokens || !settings.apiUrl}
              onClick={async () => note(`GET ${fields().path}`, await callApi())}
            >
              Call the API
            </button>
            <button
              type="button"
              disabled={!tokens?.refresh_token}
              onClick={() =>
                grant('Refresh grant', { grant_type: 'refresh_token', refresh_token: tokens?.refresh_token })
              }
            >
              Refresh
            </button>
            <button type="button" disabled={!tokens} onClick={revoke}>
              Revoke
            </button>
          </div>
          {!settings.apiUrl && <p>Set consoleApiUrl to call an API from here.</p>}
        </form>
      </div>
      <div class="halves">
        <Card title="Access token" actions={tokens?.isRevoked && <Badge tone="bad">revoked</Badge>}>
          {tokens && <Copyable label="Raw token" value={tokens.access_token} rows={5} />}
          {tokens ? <pre>{claimsOf(tokens.access_token)}</pre> : <p class="soft">None yet.</p>}
        </Card>
        <Card title="Answers, newest first">
          <div aria-live="polite">
            {log.map(({ id, what, status, text }) => (
              <article key={id}>
                <Badge tone={status >= 200 && status < 300 ? 'good' : 'bad'}>{status || 'failed'}</Badge> {what}
                <pre>{text.slice(0, 400)}</pre>
              </article>
            ))}
          </div>
        </Card>
      </div>
    </>
  );
}
