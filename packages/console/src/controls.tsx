import type { ComponentChildren, VNode } from 'preact';
import { useEffect, useId, useRef, useState } from 'preact/hooks';
import { reasonOf } from './session.js';

export function when(iso: string | null): string {
  return iso ? new Date(iso).toLocaleString(undefined, { dateStyle: 'medium', timeStyle: 'short' }) : '';
}

export const words = (text = ''): string[] => text.split(/[\s,]+/).filter(Boolean);

export const pairTexts = (pairs: Record<string, string> = {}): string[] =>
  Object.entries(pairs).map(([name, value]) => `${name}=${value}`);

/** Reads `name=value` words. */
export function pairsIn(text: string | undefined): Record<string, string> {
  const pairs = new Map<string, string>();
  for (const word of words(text)) {
    const [, name, value] = /^([^=]+)=(.*)$/.exec(word) ?? [];
    if (name === undefined || value === undefined) throw new Error(`${word} is not of the form name=source`);
    if (pairs.has(name)) throw new Error(`${name} is given twice`);
    pairs.set(name, value);
  }
  return Object.fromEntries(pairs);
}

export function Alert({ message }: { message: string | undefined }): VNode | null {
  return message ? <p role="alert">{message}</p> : null;
}

export function Tags({ names }: { names: readonly string[] }): VNode {
  return (
    <span class="tags">
      {names.map((name) => (
        <code key={name}>{name}</code>
      ))}
    </span>
  );
}

interface FieldProps {
  label: string;
  name: string;
  value?: string | undefined;
  type?: 'password' | 'email';
  optional?: boolean;
}

export function Field({ label, name, value, type, optional }: FieldProps): VNode {
  const id = useId();
  const shared = { id, name, defaultValue: value, required: !optional };
  return (
    <label for={id}>
      {label}
      {type === 'password' ? (
        <input type="password" autocomplete="new-password" {...shared} />
      ) : (
        <input type="text" inputMode={type} autocomplete="off" {...shared} />
      )}
    </label>
  );
}

export type Fields = Record<string, string | undefined>;

export function fieldsOf(form: HTMLFormElement): Fields {
  return Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, String(value)]));
}

interface ActionProps {
  label: string;
  /** The question, or the fields to fill in. */
  children: ComponentChildren;
  danger?: boolean;
  run(fields: Fields): Promise<unknown>;
}

function ActionDialog({ label, children, danger, run, close }: ActionProps & { close(): void }): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const [state, setState] = useState<{ isBusy?: boolean; error?: string }>({});
  useEffect(() => dialog.current?.showModal(), []);
  const submit = async (event: SubmitEvent): Promise<void> => {
    event.preventDefault();
    setState({ isBusy: true });
    try {
      await run(fieldsOf(event.target as HTMLFormElement));
      close();
    } catch (error) {
      setState({ error: reasonOf(error) });
    }
  };
  return (
    <dialog ref={dialog} onClose={close} aria-label={label}>
      <form onSubmit={submit}>
        <h2>{label}</h2>
        {children}
        <Alert message={state.error} />
        <div class="row end">
          <button type="button" onClick={close}>
            Cancel
          </button>
          <button type="submit" class={danger ? 'danger' : 'main'} disabled={state.isBusy}>
            {label}
          </button>
        </div>
      </form>
    </dialog>
  );
}

/** A button that changes something, only after asking. */
export function Action(props: ActionProps): VNode {
  const [isOpen, setOpen] = useState(false);
  return (
    <>
      <button type="button" onClick={() => setOpen(true)}>
        {props.label}
      </button>
      {isOpen && <ActionDialog {...props} close={() => setOpen(false)} />}
    </>
  );
}
