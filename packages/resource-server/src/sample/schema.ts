import type { Schema } from '@keyturn/service/database/migrate';
import type { Database } from '@keyturn/service/database/open';

const CITIES = ['Bamako', 'Nonkon', 'Houston', 'Toronto', 'New York', 'Mopti', 'Koulikoro', 'Moscow'];
const COUNTRIES = [
  { id: 1, name: 'Mali', code: '223', isoCode: 'ML' },
  { id: 2, name: 'Canada', code: '1', isoCode: 'CA' },
  { id: 3, name: 'Germany', code: '49', isoCode: 'DE' },
];

async function first(db: Database): Promise<void> {
  await db.schema
    .createTable('cities', (table) => {
      table.integer('id').primary();
      table.text('name').notNullable();
    })
    .createTable('countryCodes', (table) => {
      table.bigint('id').primary();
      for (const name of ['name', 'code', 'isoCode']) table.text(name).notNullable();
    })
    .createTable('stuff', (table) => {
      table.increments('id');
      table.text('owner').notNullable().index();
      table.text('description').notNullable();
    });
  await db('cities').insert(CITIES.map((name, index) => ({ id: index + 1, name })));
  await db('countryCodes').insert(COUNTRIES);
}

/** Released migrations never change. Add a new one after them. */
export const SCHEMA: Schema = {
  table: 'api_migrations',
  tables: () => ['cities', 'countryCodes', 'stuff'],
  prefix: 'KEYTURN_API_',
  migrations: { '001-first': first },
};
