import type { VNode } from 'preact';
import { useLayoutEffect, useRef, useState } from 'preact/hooks';
import { Refusal } from '../api/refusal.js';
import { reloadAll } from '../api/use-admin.js';
import { Checkbox } from '../forms/controls.js';
import { goTo, route } from '../route.js';
import { SessionEnded } from '../session/session.js';
import { markFaults, sentencesFor } from './failure.js';
import { Modal } from './modal.js';
import { notice } from './notice.js';
import { revealed } from './reveal.js';
import { type Outcome, openTask, type Task } from './task.js';

const close = (): void => openTask.set(undefined);

async function finish(outcome: Outcome): Promise<void> {
  if (outcome.reveal) {
    revealed.set(outcome.reveal);
    close();
  }
  // From a list, Back should lead to the list. From a record that has been renamed or removed, it should not.
  if (outcome.goTo) goTo(outcome.goTo, { replace: ['name', 'id'].some((key) => route.value.query.has(key)) });
  // Before the dialog closes, so that the next one opens on the new version.
  else await reloadAll();
  if (!outcome.reveal) close();
  notice.set(outcome.notice);
}

/** The page behind may be out of date: someone else has changed it, or a request with no answer went through. */
async function catchUpAfter(error: unknown): Promise<void> {
  if (error instanceof Refusal) {
    if (error.code !== 'invalid_request') await reloadAll();
    // Not waited for, since the server may be out of reach.
  } else if (!(error instanceof SessionEnded)) void reloadAll();
}

function LockoutWarning({ cause, wayBack }: NonNullable<Task['lockout']>): VNode {
  return (
    <>
      <div role="alert" class="problem">
        <p>
          <strong>This locks everyone out of the console.</strong> {cause} Nothing has been changed yet.
        </p>
        <p>
          The only way back is the command line, with <code>{wayBack}</code>
        </p>
      </div>
      <Checkbox label="I can run that command" name="acceptsLockout" required />
    </>
  );
}

export function TaskDialog({ task }: { task: Task }): VNode {
  const form = useRef<HTMLFormElement>(null);
  const [isBusy, setBusy] = useState(false);
  const [warning, setWarning] = useState<string>();
  const [failure, setFailure] = useState<{ error: unknown; sentences: string[] }>();
  /** The form as the server refused it. That, and nothing typed later, is what may be forced. */
  const [lockingOut, setLockingOut] = useState<FormData>();

  useLayoutEffect(() => {
    if (!isBusy) addEventListener('hashchange', close);
    return () => removeEventListener('hashchange', close);
  }, [isBusy]);
  useLayoutEffect(() => {
    if (!form.current || !(failure || lockingOut)) return;
    const first = markFaults(failure?.error, form.current);
    (first ?? form.current.querySelector<HTMLElement>('.cancel'))?.focus();
  }, [failure, lockingOut]);

  async function submit(element: HTMLFormElement): Promise<void> {
    const filled = lockingOut ?? new FormData(element);
    setBusy(true);
    setFailure(undefined);
    try {
      await finish(await task.run(filled, lockingOut !== undefined));
    } catch (error) {
      if (error instanceof Refusal && error.code === 'lockout' && task.lockout) setLockingOut(filled);
      else {
        await catchUpAfter(error);
        setFailure({ error, sentences: sentencesFor(error, element) });
      }
      setBusy(false);
    }
  }

  return (
    <Modal title={task.title} onDismiss={isBusy ? undefined : close}>
      <form
        ref={form}
        aria-busy={isBusy}
        onInput={({ currentTarget }) => lockingOut || setWarning(task.warningFor?.(new FormData(currentTarget)))}
        onSubmit={(event) => {
          event.preventDefault();
          if (!isBusy) void submit(event.currentTarget);
        }}
      >
        <fieldset disabled={isBusy} hidden={lockingOut !== undefined}>
          {task.children}
        </fieldset>
        <footer>
          {lockingOut && task.lockout && <LockoutWarning {...task.lockout} />}
          <div aria-live="polite">{warning && !lockingOut && <p class="caution">{warning}</p>}</div>
          {failure && (
            <div role="alert" class="problem">
              {failure.sentences.map((sentence) => (
                <p key={sentence}>{sentence}</p>
              ))}
            </div>
          )}
          <div class="row end">
            {isBusy && <small>Working…</small>}
            <button type="button" class="cancel" disabled={isBusy} onClick={close}>
              Cancel
            </button>
            <button type="submit" class={task.danger || lockingOut ? 'danger' : 'main'} disabled={isBusy}>
              {lockingOut ? 'Lock everyone out' : task.confirm}
            </button>
          </div>
        </footer>
      </form>
    </Modal>
  );
}
