import { invalid } from '@keyturn/service/problem';
import { readCsv } from './csv.js';
import { withFileText } from './file-text.js';
import { readJson } from './json.js';
import type { ColumnMapping, Table, TableName } from './tables.js';

/** The first two characters other than white space. */
function startOf(chunks: Iterable<string>): string {
  let start = '';
  for (const chunk of chunks) {
    start += chunk.replace(/\s+/g, '');
    if (start.length >= 2) break;
  }
  return start.slice(0, 2);
}

export function fileTable(file: string, table: TableName, mapping: ColumnMapping): Table {
  return (take) =>
    withFileText(file, `The ${table} file`, async (text) => {
      const start = startOf(text());
      if (start === '') throw invalid(`${file}: is empty`);
      if (/\.jsonl?$/i.test(file) || ['[{', '[]', '{"'].includes(start))
        readJson(text, start, file, table, mapping, take);
      else await readCsv(text, file, table, mapping, take);
    });
}
