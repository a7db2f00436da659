import { invalid } from '@keyturn/service/problem';
import type { ColumnChoices } from './column-choices.js';
import { readCsv } from './csv.js';
import { withFileText } from './file-text.js';
import { readJson } from './json.js';
import type { Table, TableName } from './tables.js';

const SQL_STATEMENT =
  /^[ \t]*((insert|replace|merge)( ignore)? into\s|create (table|database|schema)\s|copy \S+ .*from stdin|-- (MySQL|MariaDB|PostgreSQL database) dump)/im;

/** The first two characters other than white space. */
function startOf(chunks: Iterable<string>): string {
  let start = '';
  for (const chunk of chunks) {
    start += chunk.replace(/\s+/g, '');
    if (start.length >= 2) break;
  }
  return start.slice(0, 2);
}

export function fileTable(file: string, table: TableName, choices: ColumnChoices): Table {
  const request = { table, ...choices[table] };
  return (take, note) =>
    withFileText(file, `The ${table} file`, async (text) => {
      const start = startOf(text());
      if (start === '') throw invalid(`${file}: is empty`);
      if (/\.jsonl?$/i.test(file) || ['[{', '[]', '{"'].includes(start))
        return readJson(text, start, file, request, take, note);
      const [firstChunk = ''] = text();
      if (SQL_STATEMENT.test(firstChunk))
        throw invalid(`${file}: this is SQL, not CSV or JSON; load it into a database, and use --from`);
      await readCsv(text, file, request, take, note);
    });
}
