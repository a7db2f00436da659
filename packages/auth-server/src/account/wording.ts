const UNITS = { day: 86_400_000, hour: 3_600_000, minute: 60_000 };

/** Such as "7 days". */
export function spanInWords(ms: number): string {
  const [unit, unitMs] = Object.entries(UNITS).find(([, size]) => ms % size === 0) ?? ['second', 1000];
  return new Intl.NumberFormat('en', { style: 'unit', unit, unitDisplay: 'long' }).format(Math.floor(ms / unitMs));
}

/** The server does not know the reader's time zone. */
export const utcMinute = (ms: number): string =>
  `${new Date(ms).toLocaleString('en-GB', { dateStyle: 'medium', timeStyle: 'short', timeZone: 'UTC' })} UTC`;
