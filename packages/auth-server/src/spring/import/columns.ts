import { invalid } from '@keyturn/service/problem';
import { FAILED_CONDITION, FLAGS, mayBar } from './barring.js';
import { bareName, type TableChoices } from './column-choices.js';
import { LAYOUTS, RIVAL_ID, type Row, type TableName, type TakeNote } from './tables.js';

/** One table, and what the operator has said of its columns. */
export interface TableRequest extends TableChoices {
  table: TableName;
}

export interface Columns {
  /** Field and column index. */
  found: [string, number][];
  /** Column index, and the values of an active row. */
  conditions: [number, string[]][];
  missing: string[];
  /** Why the columns cannot be read, although none is missing. */
  faults: string[];
  /** As the source spells them. */
  unread: string[];
}

const isFlag = (field: string): boolean => Object.hasOwn(FLAGS, field);

function barringFault(table: TableName, columns: string[]): string {
  const [first] = columns;
  const subject = { users: 'bar a user', clients: 'bar a client' }[table as string] ?? 'take a role away';
  return `${columns.join(' and ')} may ${subject}, and would not be read. For each, say what it means, as in --column ${table}.locked=${first} or --active-if ${table}.${first}=VALUE, or give --ignore-column ${table}.${first}`;
}

export function matchColumns(request: TableRequest, headers: readonly string[]): Columns {
  const { table, mapped, conditions, ignored } = request;
  const { required, fields } = LAYOUTS[table];
  const names = headers.map(bareName);
  const columns: Columns = { found: [], conditions: [], missing: [], faults: [], unread: [] };
  const indexesOf = (wanted: readonly string[]): number[] =>
    names.flatMap((name, at) => (wanted.includes(name) ? [at] : []));
  // A column whose meaning as a flag the operator has given is not also read by its name.
  const explained = [...conditions.keys(), ...[...mapped].flatMap(([field, name]) => (isFlag(field) ? name : []))];

  for (const [field, aliases] of Object.entries({ ...fields, ...Object.fromEntries(mapped) })) {
    const wanted = aliases
      .split(' ')
      .filter((name) => mapped.has(field) || !(ignored.has(name) || (isFlag(field) && explained.includes(name))));
    // Of a role's name and its code, either may be the authority, and either of its ids the one that is joined.
    const firstWins = names.includes(wanted[0] ?? '') && table !== 'roles';
    const [index, other] = indexesOf(firstWins ? wanted.slice(0, 1) : wanted);
    if (index !== undefined) columns.found.push([field, index]);
    else if (mapped.has(field)) columns.faults.push(`there is no column ${aliases}, which was named for ${field}`);
    if (index !== undefined && other !== undefined)
      columns.faults.push(
        `columns ${index + 1} and ${other + 1} (${headers[index]} and ${headers[other]}) could both be ${field}; remove one, or choose with --column ${table}.${field}=COLUMN`,
      );
  }
  for (const [name, values] of conditions)
    for (const index of indexesOf([name])) columns.conditions.push([index, values]);
  for (const name of [...conditions.keys(), ...ignored])
    if (!names.includes(name)) columns.faults.push(`there is no column ${name}, which an option names`);
  columns.missing = required
    .map((either) => either.split('|'))
    .filter((either) => !columns.found.some(([field]) => either.includes(field)))
    .map(([field = '']) => field);

  const read = [...columns.found.map(([, index]) => index), ...columns.conditions.map(([index]) => index)];
  const unread = headers.flatMap((header, at) =>
    read.includes(at) || ignored.has(names[at] ?? '') || header.trim() === '' ? [] : header.trim(),
  );
  // An attribute is copied, which does not say what a flag means.
  const copied = columns.found.flatMap(([field, index]) => (field.includes('.') ? [index] : []));
  const onlyCopied = copied.filter((at) => read.indexOf(at) === read.lastIndexOf(at) && !ignored.has(names[at] ?? ''));
  const barring = [...unread, ...onlyCopied.map((at) => headers[at]?.trim() ?? '')].filter(mayBar);
  if (barring.length > 0) columns.faults.push(barringFault(table, barring));
  // Users need an id only if another table names them by it, so their reader decides whether this matters.
  const hasRival = unread.some((header) => bareName(header) === 'userid');
  if (table === 'users' && !mapped.has('id') && hasRival) columns.found.push([RIVAL_ID, names.indexOf('userid')]);
  return { ...columns, unread };
}

/** `source` is the file or table, and `where` its header. */
export function requireColumns(
  table: TableName,
  { missing, faults, unread }: Columns,
  { source, where = source }: { source: string; where?: string },
  note: TakeNote,
): void {
  if (missing.length > 0)
    throw invalid(
      `${where}: no column for ${missing.join(' or ')}; name it with --column ${table}.${missing[0]}=COLUMN`,
    );
  if (faults.length > 0) throw invalid(faults.map((fault) => `${where}: ${fault}`).join('\n'));
  const hint = table === 'users' ? ' (--attribute keeps one)' : '';
  if (unread.length > 0) note(`Columns of ${source} that were not read${hint}: ${unread.join(', ')}`);
}

function cellText(value: unknown): string {
  if (value === null || value === undefined) return '';
  if (Array.isArray(value)) return value.map(cellText).join(',');
  // MySQL's BIT(1), or a binary column.
  if (Buffer.isBuffer(value)) return value.length === 1 && (value[0] ?? 0) < 2 ? String(value[0]) : value.toString();
  if (value instanceof Date) return value.toJSON() ?? '';
  // It has lost its last digits, which this spelling shows.
  if (typeof value === 'number' && Math.abs(value) > Number.MAX_SAFE_INTEGER) return value.toExponential();
  return typeof value === 'object' ? JSON.stringify(value) : String(value);
}

/** `nullWords`: a CSV file has no other way to say NULL. */
export function rowOf(cells: readonly unknown[], { found, conditions }: Columns, nullWords: boolean): Row {
  const cellAt = (index: number, field = ''): string | null => {
    const text = cellText(cells[index]);
    const trimmed = text.trim();
    // Someone may be called Null.
    const isNull = nullWords && (field === 'username' ? /^(NULL|\\N)$/ : /^(null|\\N)$/i).test(trimmed);
    return trimmed === '' || isNull ? null : field === 'password' || field === 'secret' ? text : trimmed;
  };
  const row: Row = {};
  for (const [field, index] of found) row[field] = cellAt(index, field);
  if (conditions.some(([index, values]) => !values.includes(cellAt(index)?.toLowerCase() ?? '')))
    row[FAILED_CONDITION] = null;
  return row;
}
