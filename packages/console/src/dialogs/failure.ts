import { type Fault, Refusal, reasonOf } from '../api/refusal.js';

const STALE =
  'Someone else has changed this since you opened it, so nothing was saved. Cancel to see how it is now, and then make your change again.';

function placeOf(form: HTMLFormElement, { field }: Fault): HTMLElement | undefined {
  return [...form.querySelectorAll<HTMLElement>('[data-field]')].find(({ dataset }) => dataset.field === field);
}

/** One sentence for each fault, in the words of the form's own labels. */
export function sentencesFor(error: unknown, form: HTMLFormElement): string[] {
  if (!(error instanceof Refusal)) return [reasonOf(error)];
  if (error.code === 'precondition_failed') return [STALE];
  return error.faults.map((fault) => {
    const label = placeOf(form, fault)?.dataset.label ?? fault.field;
    const text = fault.entry === undefined ? fault.message : `“${fault.entry}” ${fault.message}`;
    return label ? `${label}: ${text}` : text;
  });
}

/** Marks the controls that are at fault, and gives the first of them. */
export function markFaults(error: unknown, form: HTMLFormElement): HTMLElement | undefined {
  for (const marked of form.querySelectorAll('[aria-invalid]')) marked.removeAttribute('aria-invalid');
  const controls = (error instanceof Refusal ? error.faults : []).flatMap(
    (fault) => placeOf(form, fault)?.querySelector<HTMLElement>('input, textarea, select') ?? [],
  );
  for (const control of controls) {
    control.setAttribute('aria-invalid', 'true');
    control.closest('details')?.setAttribute('open', '');
  }
  return controls[0];
}
