import { z } from 'zod';

const UNITS = { d: 86_400_000, h: 3_600_000, m: 60_000, s: 1000, ms: 1 } as const;
const MAX_MS = 36_500 * UNITS.d;

const durationText = z
  .unknown()
  .meta({ anyOf: [{ type: 'string', pattern: '^(0|[0-9]+(\\.[0-9]+)? ?([mM][sS]|[smhdSMHD]))$' }, { const: 0 }] });

/** `10s`, `15m`, `12h`, `30d`, in milliseconds. */
export const duration = durationText.transform((value, context) => {
  const match = /^(\d+(?:\.\d+)?) ?(ms|[smhd])$/i.exec(value === 0 || value === '0' ? '0s' : String(value).trim());
  const ms = match && Math.round(Number(match[1]) * UNITS[match[2]?.toLowerCase() as keyof typeof UNITS]);
  if (ms !== null && ms <= MAX_MS) return ms;
  context.addIssue('must be a duration with its unit, such as 10s, 15m, 12h or 30d, and at most 100 years');
  return z.NEVER;
});

export function formatDuration(ms: number): string {
  const [unit, size] = Object.entries(UNITS).find(([, size]) => ms % size === 0 && ms >= size) ?? ['s', 1000];
  return `${ms / size}${unit}`;
}
