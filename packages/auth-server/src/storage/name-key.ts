/** Two names are the same when their keys are: Unicode case folding, in one composition. Stored, so it cannot change. */
export function nameKey(name: string): string {
  return name
    .normalize('NFD')
    .replace(/[^ı]+/g, (text) => text.toLowerCase().toUpperCase().toLowerCase())
    .replaceAll('ς', 'σ')
    .normalize('NFC');
}

/** Addresses are compared as names are. Only one that SQL's `lower()` cannot fold has its key stored. */
export const storedEmailKey = (email: string | null): string | null =>
  email !== null && /[^ -~]/.test(email) ? nameKey(email) : null;
