import type { z } from 'zod';

/** The keys that `schema` takes in the object at `path`. Of a union, those of every option. */
export function knownKeys(schema: z.core.$ZodType | undefined, path: readonly PropertyKey[]): string[] {
  if (!schema) return [];
  const { def } = (schema as z.core.$ZodTypes)._zod;
  const [step, ...rest] = path;
  switch (def.type) {
    case 'object':
      return step === undefined ? Object.keys(def.shape) : knownKeys(def.shape[String(step)], rest);
    case 'array':
      return knownKeys(def.element, rest);
    case 'record':
      if (step !== undefined) return knownKeys(def.valueType, rest);
      return [...(def.keyType._zod.values ?? [])].map(String);
    case 'union':
      return def.options.flatMap((option) => knownKeys(option, path));
    case 'pipe':
      return [def.in, def.out].flatMap((side) => knownKeys(side, path));
    default:
      return 'innerType' in def ? knownKeys(def.innerType, path) : [];
  }
}
