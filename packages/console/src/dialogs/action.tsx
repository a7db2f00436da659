import type { VNode } from 'preact';
import { notice } from './notice.js';
import { openTask, type Task } from './task.js';

interface ActionProps extends Omit<Task, 'title' | 'confirm'>, Partial<Pick<Task, 'title' | 'confirm'>> {
  label: string;
  /** For a screen reader, where several buttons have the same label. */
  fullLabel?: string;
  isMain?: boolean;
}

/** A button that changes something, only after asking. */
export function Action({
  label,
  fullLabel,
  isMain,
  title = fullLabel ?? label,
  confirm = label,
  ...task
}: ActionProps): VNode {
  const open = (): void => {
    notice.set(undefined);
    openTask.set({ title, confirm, ...task });
  };
  return (
    <button
      type="button"
      class={isMain ? 'main' : task.danger ? 'risky' : undefined}
      aria-label={fullLabel}
      onClick={open}
    >
      {label}
    </button>
  );
}
