import type { ComponentChildren, VNode } from 'preact';
import { useId, useState } from 'preact/hooks';
import { linesOf } from './values.js';

export interface ControlProps {
  label: string;
  name: string;
  hint?: ComponentChildren;
  value?: string | undefined;
  required?: boolean | undefined;
}

interface Wiring {
  id: string;
  name: string;
  required: boolean | undefined;
  'aria-describedby': string | undefined;
}

/** By its `data-` attributes, a refusal finds the control and its label. */
function Labelled({
  label,
  name,
  hint,
  required,
  children,
}: ControlProps & { children(wiring: Wiring): VNode }): VNode {
  const id = useId();
  const hintId = hint ? `${id}-hint` : undefined;
  return (
    <div class="field" data-field={name} data-label={label}>
      <label for={id}>{label}</label>
      {children({ id, name, required, 'aria-describedby': hintId })}
      {hint && <small id={hintId}>{hint}</small>}
    </div>
  );
}

export function TextInput(props: ControlProps): VNode {
  return (
    <Labelled {...props}>
      {(wiring) => <input type="text" autocomplete="off" spellcheck={false} defaultValue={props.value} {...wiring} />}
    </Labelled>
  );
}

export function SecretInput(props: ControlProps): VNode {
  return (
    <Labelled {...props}>
      {(wiring) => <input type="password" autocomplete="new-password" defaultValue={props.value} {...wiring} />}
    </Labelled>
  );
}

export function TextArea({ onText, ...props }: ControlProps & { onText?(text: string): void }): VNode {
  const rows = Math.min(8, Math.max(2, (props.value ?? '').split('\n').length + 1));
  return (
    <Labelled {...props}>
      {(wiring) => (
        <textarea
          rows={rows}
          spellcheck={false}
          defaultValue={props.value}
          onInput={({ currentTarget }) => onText?.(currentTarget.value)}
          {...wiring}
        />
      )}
    </Labelled>
  );
}

/** It says so when a new line looks like several values. */
export function ListInput({ hint, ...props }: ControlProps): VNode {
  const [doubtful, setDoubtful] = useState<string>();
  const stored = linesOf(props.value ?? '');
  return (
    <TextArea
      {...props}
      onText={(text) => setDoubtful(linesOf(text).find((line) => /[\s,]/.test(line) && !stored.includes(line)))}
      hint={
        <>
          One per line. {hint} {doubtful && <strong>“{doubtful}” counts as one value.</strong>}
        </>
      }
    />
  );
}

interface SelectProps extends ControlProps {
  /** Each value, and its text. */
  options: readonly (readonly [string, string])[];
  onChoose?(value: string): void;
}

export const asOptions = (values: readonly string[]): [string, string][] => values.map((value) => [value, value]);

export function Select({ options, onChoose, ...props }: SelectProps): VNode {
  const [chosen, setChosen] = useState(props.value ?? options[0]?.[0]);
  const choose = (value: string): void => {
    setChosen(value);
    onChoose?.(value);
  };
  return (
    <Labelled {...props}>
      {(wiring) => (
        <select value={chosen} onInput={({ currentTarget }) => choose(currentTarget.value)} {...wiring}>
          {options.map(([value, text]) => (
            <option key={value} value={value}>
              {text}
            </option>
          ))}
        </select>
      )}
    </Labelled>
  );
}

export function Checkbox({ label, name, hint, value, required }: ControlProps): VNode {
  const id = useId();
  return (
    <div class="field check" data-field={name} data-label={label}>
      <input
        type="checkbox"
        id={id}
        name={name}
        defaultChecked={Boolean(value)}
        required={required}
        aria-describedby={hint ? `${id}-hint` : undefined}
      />
      <label for={id}>{label}</label>
      {hint && <small id={`${id}-hint`}>{hint}</small>}
    </div>
  );
}

/** `value` has a line for each one that is checked. */
export function Checkboxes({ label, name, value = '', options }: ControlProps & { options: readonly string[] }): VNode {
  return (
    <fieldset class="field" data-field={name} data-label={label}>
      <legend>{label}</legend>
      <div class="options">
        {options.map((option) => (
          <label key={option}>
            <input type="checkbox" name={name} value={option} defaultChecked={value.split('\n').includes(option)} />
            {option}
          </label>
        ))}
      </div>
    </fieldset>
  );
}
