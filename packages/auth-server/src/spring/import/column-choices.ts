import { invalid } from '@keyturn/service/problem';
import { parsed } from '@keyturn/service/validate';
import { attributeKey } from '../../users/fields.js';
import { ATTRIBUTE_PREFIX, LAYOUTS, TABLE_NAMES, type TableName } from './tables.js';

/** The import's options about columns, as they were typed. */
export interface ColumnOptions {
  column?: readonly string[] | undefined;
  attribute?: readonly string[] | undefined;
  activeIf?: readonly string[] | undefined;
  ignoreColumn?: readonly string[] | undefined;
}

/** What the operator has said of one table's columns. */
export interface TableChoices {
  /** By field. */
  mapped: Map<string, string>;
  /** By column: the values, in lower case, of a row that is active. */
  conditions: Map<string, string[]>;
  ignored: Set<string>;
}

export type ColumnChoices = Record<TableName, TableChoices>;

/** Columns are compared in this form, so that `USER_NAME` is `username`. */
export const bareName = (name: string): string => name.toLowerCase().replace(/[^\p{L}\p{N}]/gu, '');

export const hasChoices = ({ mapped, conditions, ignored }: TableChoices): boolean =>
  mapped.size + conditions.size + ignored.size > 0;

export function parseColumnChoices(options: ColumnOptions): ColumnChoices {
  const none = (): TableChoices => ({ mapped: new Map(), conditions: new Map(), ignored: new Set() });
  const choices = Object.fromEntries(TABLE_NAMES.map((table) => [table, none()])) as ColumnChoices;
  const split = (option: string, usage: string): [TableName, name: string, value: string | undefined] => {
    const [, name = '', rest = '', value] = /^([^.=]+)\.([^=]+)(?:=(.*))?$/s.exec(option) ?? [];
    const table = TABLE_NAMES.find((found) => found === name);
    if (!table || usage.includes('=') === (value === undefined))
      throw invalid(`${usage}, where TABLE is one of: ${TABLE_NAMES.join(', ')}`);
    return [table, rest, value];
  };
  const map = (table: TableName, field: string, column: string): void => {
    const { mapped } = choices[table];
    if (mapped.has(field) && mapped.get(field) !== bareName(column))
      throw invalid(`${table}.${field} is given two columns. For a second flag, use --active-if`);
    mapped.set(field, bareName(column));
  };

  for (const option of options.column ?? []) {
    const [table, field, column] = split(option, '--column takes TABLE.FIELD=COLUMN');
    const fields = Object.keys(LAYOUTS[table].fields);
    if (!fields.includes(field) || !column)
      throw invalid(`--column takes ${table}.FIELD=COLUMN, where FIELD is one of: ${fields.join(', ')}`);
    map(table, field, column);
  }
  for (const option of options.attribute ?? []) {
    const [key = '', column = key] = option.split(/=(.*)/s);
    map('users', ATTRIBUTE_PREFIX + parsed(attributeKey, key, '--attribute: the key'), column);
  }
  for (const option of options.activeIf ?? []) {
    const [table, column, values = ''] = split(option, '--active-if takes TABLE.COLUMN=VALUE,VALUE');
    const { conditions } = choices[table];
    const given = values.split(',').map((value) => value.trim().toLowerCase());
    conditions.set(bareName(column), [...(conditions.get(bareName(column)) ?? []), ...given]);
  }
  for (const option of options.ignoreColumn ?? []) {
    const [table, column] = split(option, '--ignore-column takes TABLE.COLUMN');
    choices[table].ignored.add(bareName(column));
  }
  return choices;
}
