import { decodeJwt, decodeProtectedHeader } from 'jose';
import type { VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { Field, type Fields, fieldsOf } from '../controls.js';
import { reasonOf } from '../session.js';
import { settings } from '../settings.js';

const DEMO: Fields = settings.demo
  ? { client_id: 'testjwtclientid', client_secret: 'XY7kmzoNzl100', username: 'john.doe', password: 'jwtpass' }
  : {};
const WATCH_MS = 3000;

interface Tokens {
  access_token: string;
  refresh_token?: string;
}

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
      text: `${reasonOf(error)}. Is the server running, with this page's origin in its corsOrigins?`,
    };
  }
}

/** Acts as an app would, with that app's credentials and never the operator's. */
export function Playground(): VNode {
  const form = useRef<HTMLFormElement>(null);
  const [tokens, setTokens] = useState<Tokens>();
  const [log, setLog] = useState<Exchange[]>([]);
  const fields = (): Fields => (form.current ? fieldsOf(form.current) : {});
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
    if (answer.status === 200) setTokens(JSON.parse(answer.text));
    note(what, answer.status === 200 ? { status: 200, text: 'New tokens' } : answer);
  };
  const signIn = (event: SubmitEvent): void => {
    event.preventDefault();
    const { username, password, otp } = fields();
    void grant('Password grant', { grant_type: 'password', username, password, otp });
  };
  const callApi = (): ReturnType<typeof answerTo> =>
    answerTo(`${settings.apiUrl}${fields().path}`, { headers: { authorization: `Bearer ${tokens?.access_token}` } });
  const revoke = async (): Promise<void> => {
    const revoked = await post('revoke', { token: tokens?.refresh_token ?? tokens?.access_token });
    note('Revoke', revoked);
    if (revoked.status !== 200 || !settings.apiUrl) return;
    const startMs = performance.now();
    let answer = await callApi();
    while (answer.status === 200 && performance.now() - startMs < WATCH_MS) answer = await callApi();
    note(`GET ${fields().path}, ${Math.round(performance.now() - startMs)} ms later`, answer);
  };

  return (
    <>
      <h1>Playground</h1>
      <section>
        <form ref={form} onSubmit={signIn}>
          <div class="fields">
            <Field label="Client" name="client_id" value={DEMO.client_id} />
            <Field label="Client secret" name="client_secret" type="password" value={DEMO.client_secret} optional />
            <Field label="User" name="username" value={DEMO.username} />
            <Field label="Password" name="password" type="password" value={DEMO.password} />
            <Field label="One-time code" name="otp" optional />
            <Field label="API path" name="path" value="/springjwt/cities" />
          </div>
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
      </section>
      <div class="halves">
        <section>
          <h2>Access token</h2>
          <pre>{tokens ? claimsOf(tokens.access_token) : 'None yet.'}</pre>
        </section>
        <section aria-live="polite">
          <h2>Answers, newest first</h2>
          {log.map(({ id, what, status, text }) => (
            <article key={id}>
              <span class={`state ${status >= 200 && status < 300 ? 'active' : 'failed'}`}>{status || 'failed'}</span>{' '}
              {what}
              <pre>{text.slice(0, 400)}</pre>
            </article>
          ))}
        </section>
      </div>
    </>
  );
}
