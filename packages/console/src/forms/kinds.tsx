import type { ComponentChildren, VNode } from 'preact';
import { Tags } from '../parts/text.js';
import {
  asOptions,
  Checkbox,
  Checkboxes,
  type ControlProps,
  ListInput,
  Select,
  TextArea,
  TextInput,
} from './controls.js';
import { linesOf, pairLines, pairsOf } from './values.js';

/** How one type of value is shown, edited and read back. A record that is yet to be made has `undefined`. */
export interface Kind<Value> {
  show(value: Value): ComponentChildren;
  control(props: ControlProps): VNode;
  toText(value: Value | undefined): string;
  fromText(text: string, field: string): Value;
}

export const text: Kind<string> = {
  show: (value) => value,
  control: (props) => <TextInput {...props} />,
  toText: (value) => value ?? '',
  fromText: (typed) => typed.trim(),
};

export const optionalText: Kind<string | null> = {
  ...text,
  fromText: (typed) => typed.trim() || null,
};

export const flag: Kind<boolean> = {
  show: (value) => (value ? 'Yes' : 'No'),
  control: (props) => <Checkbox {...props} />,
  toText: (value) => (value ? 'on' : ''),
  fromText: Boolean,
};

export const list: Kind<readonly string[]> = {
  show: (names) => <Tags names={names} />,
  control: (props) => <ListInput {...props} />,
  toText: (names = []) => names.join('\n'),
  fromText: linesOf,
};

export const pairs: Kind<Readonly<Record<string, string>>> = {
  show: (value) => <Tags names={pairLines(value)} />,
  control: (props) => <TextArea {...props} />,
  toText: (value) => pairLines(value).join('\n'),
  fromText: pairsOf,
};

/** The first is what the server gives a new record. */
export const oneOf = <const Value extends string>(...options: [Value, ...Value[]]): Kind<Value> => ({
  show: (value) => value,
  control: (props) => <Select {...props} options={asOptions(options)} />,
  toText: (value) => value ?? options[0],
  fromText: (chosen) => options.find((option) => option === chosen) ?? options[0],
});

export const someOf = (options: readonly string[]): Kind<readonly string[]> => ({
  ...list,
  control: (props) => <Checkboxes {...props} options={options} />,
  toText: (names = []) => options.filter((option) => names.includes(option)).join('\n'),
});
