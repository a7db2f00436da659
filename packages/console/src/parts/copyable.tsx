import type { VNode } from 'preact';
import { useId, useRef, useState } from 'preact/hooks';

async function copy(area: HTMLTextAreaElement): Promise<boolean> {
  try {
    await navigator.clipboard.writeText(area.value);
    return true;
  } catch {
    // A page that is served over plain http has no `navigator.clipboard`.
    area.focus();
    area.select();
    return document.execCommand('copy');
  }
}

export function Copyable({ label, value, rows = 3 }: { label: string; value: string; rows?: number }): VNode {
  const area = useRef<HTMLTextAreaElement>(null);
  const id = useId();
  const [attempt, setAttempt] = useState<{ value: string; isCopied: boolean }>();
  return (
    <div class="field">
      <label for={id}>{label}</label>
      <textarea ref={area} id={id} readOnly rows={rows} value={value} spellcheck={false} />
      <div class="row">
        <button
          type="button"
          onClick={async () => area.current && setAttempt({ value, isCopied: await copy(area.current) })}
        >
          Copy
        </button>
        <small aria-live="polite">
          {attempt?.value === value &&
            (attempt.isCopied ? 'Copied.' : 'The browser refused. The text is selected: copy it yourself.')}
        </small>
      </div>
    </div>
  );
}
