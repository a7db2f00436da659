import type { ComponentChildren } from 'preact';
import { Store } from '../store.js';
import type { Revelation } from './reveal.js';

export interface Outcome {
  /** What has been done. */
  notice: string;
  reveal?: Revelation | undefined;
  /** The page to show next. */
  goTo?: string;
}

/** A change that the operator is asked about. */
export interface Task {
  title: string;
  /** The text of the button that does it. */
  confirm: string;
  danger?: boolean | undefined;
  /** The question, or the fields to fill in. */
  children?: ComponentChildren;
  /** What the form, as it is filled in now, would void. */
  warningFor?: ((form: FormData) => string | undefined) | undefined;
  /** What would lock everyone out, and the command that undoes it. Without this, the change is never forced. */
  lockout?: { cause: string; wayBack: string } | undefined;
  run(form: FormData, force: boolean): Promise<Outcome>;
}

/** It is kept as it was when it was opened, so its fields and the version that it sends always belong together. */
export const openTask = new Store<Task | undefined>(undefined);
