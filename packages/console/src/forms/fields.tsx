import { type ComponentChildren, Fragment, type VNode } from 'preact';
import { Refusal } from '../api/refusal.js';
import { Facts } from '../parts/text.js';
import type { Kind } from './kinds.js';
import { rawIn } from './values.js';

/** One field of a user or a client. */
export interface Field<Subject> {
  label: string;
  show(subject: Subject): ComponentChildren;
  control(subject: Partial<Subject>): VNode;
  /** Empty, unless the operator has changed it. */
  changeIn(form: FormData, subject: Partial<Subject>): Partial<Subject>;
}

export const fieldOf =
  <Subject,>() =>
  <Name extends keyof Subject & string>(
    name: Name,
    label: string,
    kind: Kind<Subject[Name]>,
    hint?: string,
  ): Field<Subject> => ({
    label,
    show: (subject) => kind.show(subject[name]),
    control: (subject) => kind.control({ name, label, hint, value: kind.toText(subject[name]) }),
    changeIn(form, subject) {
      const change: Partial<Subject> = {};
      const [before, typed] = [kind.toText(subject[name]), rawIn(form, name)];
      // By the text first, so that an imported value which a form could not make is left alone.
      if (typed === before) return change;
      const value = kind.fromText(typed, name);
      if (kind.toText(value) !== before) change[name] = value;
      return change;
    },
  });

export function changesIn<Subject>(
  form: FormData,
  fields: Field<Subject>[],
  subject: Partial<Subject>,
): Partial<Subject> {
  return Object.assign({}, ...fields.map((field) => field.changeIn(form, subject)));
}

/** For a form that is still being typed in: a field that cannot be read yet counts as unchanged. */
export function changesSoFar<Subject>(form: FormData, fields: Field<Subject>[], subject: Subject): Partial<Subject> {
  const isReadable = (field: Field<Subject>): boolean => {
    try {
      return Boolean(field.changeIn(form, subject));
    } catch (error) {
      if (error instanceof Refusal) return false;
      throw error;
    }
  };
  return changesIn(form, fields.filter(isReadable), subject);
}

export const isEmpty = (changes: object): boolean => Object.keys(changes).length === 0;

export const NOTHING_CHANGED = { notice: 'Nothing was changed.' };

export function Controls<Subject>({ fields, of }: { fields: Field<Subject>[]; of: Partial<Subject> }): VNode {
  return (
    <>
      {fields.map((field) => (
        <Fragment key={field.label}>{field.control(of)}</Fragment>
      ))}
    </>
  );
}

export function Values<Subject>({ fields, of }: { fields: Field<Subject>[]; of: Subject }): VNode {
  return <Facts rows={Object.fromEntries(fields.map((field) => [field.label, field.show(of)]))} />;
}
