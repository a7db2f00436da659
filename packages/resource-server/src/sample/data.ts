import { isDuplicate } from '@keyturn/service/database/errors';
import type { Database } from '@keyturn/service/database/open';
import { conflict, notFound } from '@keyturn/service/problem';

export interface CountryCode {
  id: number;
  name: string;
  code: string;
  isoCode: string;
}

export interface Stuff {
  id: number;
  description: string;
}

/** The sample API's own database. */
export class SampleData {
  constructor(private readonly database: () => Database) {}

  cities(): Promise<{ id: number; name: string }[]> {
    return this.database()('cities').orderBy('id');
  }

  countryCodes(): Promise<CountryCode[]> {
    return this.database()('countryCodes').orderBy('id');
  }

  async countryCode(id: number): Promise<CountryCode> {
    const found = await this.database()('countryCodes').where({ id }).first();
    if (!found) throw notFound(`No country code has the id ${id}`);
    return found;
  }

  async addCountryCode({
    id,
    ...fields
  }: Omit<CountryCode, 'id'> & { id?: number | null | undefined }): Promise<CountryCode> {
    const db = this.database();
    // Callers may choose ids, so a sequence would run into them. Of two who pick the same free id, one tries again.
    for (;;) {
      try {
        const [added] = await db('countryCodes')
          .insert({ id: id ?? db.raw('(select coalesce(max(id), 0) + 1 from "countryCodes")'), ...fields })
          .returning('*');
        return added;
      } catch (error) {
        if (!isDuplicate(error)) throw error;
        if (typeof id === 'number') throw conflict(`A country code with the id ${id} already exists`);
      }
    }
  }

  async removeCountryCode(id: number): Promise<void> {
    if (!(await this.database()('countryCodes').where({ id }).delete()))
      throw notFound(`No country code has the id ${id}`);
  }

  stuff(owner: string): Promise<Stuff[]> {
    return this.database()('stuff').where({ owner }).orderBy('id').select('id', 'description');
  }

  async addStuff(owner: string, description: string): Promise<Stuff> {
    const [added] = await this.database()('stuff').insert({ owner, description }).returning(['id', 'description']);
    return added;
  }

  /** Someone else's item is answered like one that does not exist. */
  async removeStuff(owner: string, id: number): Promise<void> {
    if (id > 2 ** 31 - 1 || !(await this.database()('stuff').where({ owner, id }).delete()))
      throw notFound(`You have no item with the id ${id}`);
  }
}
