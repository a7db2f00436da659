export interface Page<Item> {
  items: Item[];
  /** Pass it as `after` for the next page. */
  next: string | null;
}

export interface PageRequest {
  after?: string | undefined;
  limit: number;
}

/** Makes a page of up to `limit + 1` rows. */
export function pageOf<Row, Item>(
  rows: Row[],
  limit: number,
  cursor: (row: Row) => string,
  view: (row: Row) => Item,
): Page<Item> {
  const last = rows.length > limit ? rows[limit - 1] : undefined;
  return { items: rows.slice(0, limit).map(view), next: last === undefined ? null : cursor(last) };
}
