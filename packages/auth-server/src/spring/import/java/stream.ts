import { invalid, type Problem } from '@keyturn/service/problem';

// Java Object Serialization Specification, §6.4. It is read as data: a class is a name, and nothing of it ever runs.

export const MAX_STREAM_BYTES = 4 * 2 ** 20;
const MAX_DEPTH = 300;
/** Counts every value, and each class of each object, since those take no bytes of their own. */
const MAX_ITEMS = 500_000;

const MAGIC_AND_VERSION = 0xaced0005;
const FIRST_HANDLE = 0x7e0000;
const [NULL, REFERENCE, CLASS_DESCRIPTION, OBJECT, STRING, ARRAY, CLASS, BLOCK] = [
  0x70, 0x71, 0x72, 0x73, 0x74, 0x75, 0x76, 0x77,
];
const [END_OF_BLOCKS, LONG_BLOCK, LONG_STRING, PROXY_DESCRIPTION, ENUM] = [0x78, 0x7a, 0x7c, 0x7d, 0x7e];
const [HAS_WRITE_METHOD, EXTERNALIZABLE, HAS_BLOCKS] = [0x01, 0x04, 0x08];

const PRIMITIVES = new Map<string, [size: number, read: (bytes: Buffer, at: number) => number | boolean]>([
  ['B', [1, (bytes, at) => bytes.readInt8(at)]],
  ['C', [2, (bytes, at) => bytes.readUInt16BE(at)]],
  ['D', [8, (bytes, at) => bytes.readDoubleBE(at)]],
  ['F', [4, (bytes, at) => bytes.readFloatBE(at)]],
  ['I', [4, (bytes, at) => bytes.readInt32BE(at)]],
  ['J', [8, (bytes, at) => Number(bytes.readBigInt64BE(at))]],
  ['S', [2, (bytes, at) => bytes.readInt16BE(at)]],
  ['Z', [1, (bytes, at) => bytes.readUInt8(at) !== 0]],
]);

interface JavaClass {
  kind: 'class';
  name: string;
  flags: number;
  fields: [name: string, type: string][];
  /** This class and those that it extends, from the top down. Unset while it is being read. */
  lineage?: JavaClass[];
}

/** What one class of an object wrote: its fields, and then whatever its own `writeObject` added. */
export interface ClassData {
  className: string;
  fields: Map<string, JavaValue>;
  extras: JavaValue[];
}

/** A graph, which may have cycles. */
export interface JavaObject {
  kind: 'object';
  className: string;
  /** From the topmost class down. */
  parts: ClassData[];
}

/** A string stays bytes until it is asked for, so a secret that nobody asks for never becomes text. */
export type JavaValue =
  | null
  | number
  | boolean
  | JavaObject
  | JavaClass
  | { kind: 'string' | 'bytes'; bytes: Buffer }
  | { kind: 'array'; items: JavaValue[] };

/** No message quotes the data. */
const damaged = (): Problem => invalid('its Java serialization is damaged or cut off');

class StreamReader {
  #at = 4;
  #depth = 0;
  #items = 0;
  readonly #handles: JavaValue[] = [];

  constructor(private readonly bytes: Buffer) {}

  /** Returns where the skipped bytes start. */
  #skip(count: number): number {
    if (count < 0 || count > this.bytes.length - this.#at) throw damaged();
    this.#at += count;
    return this.#at - count;
  }

  #byte = (): number => this.bytes.readUInt8(this.#skip(1));
  #short = (): number => this.bytes.readUInt16BE(this.#skip(2));
  #int = (): number => this.bytes.readInt32BE(this.#skip(4));
  #slice = (count: number): Buffer => this.bytes.subarray(this.#skip(count), this.#at);
  /** Names are only compared, so their encoding does not matter. */
  #name = (): string => this.bytes.toString('latin1', this.#skip(this.#short()), this.#at);

  #count(items: number): void {
    this.#items += items;
    if (this.#items > MAX_ITEMS) throw invalid(`it has more than ${MAX_ITEMS} Java values`);
  }

  #register<Value extends JavaValue>(value: Value): Value {
    this.#handles.push(value);
    return value;
  }

  value(): JavaValue {
    this.#count(1);
    if (++this.#depth > MAX_DEPTH) throw invalid(`its Java objects are nested more than ${MAX_DEPTH} deep`);
    const value = this.#tagged(this.#byte());
    this.#depth--;
    return value;
  }

  #tagged(tag: number): JavaValue {
    switch (tag) {
      case NULL:
        return null;
      case REFERENCE: {
        const value = this.#handles[this.#int() - FIRST_HANDLE];
        if (value === undefined) throw damaged();
        return value;
      }
      case STRING:
        return this.#register({ kind: 'string', bytes: this.#slice(this.#short()) });
      case LONG_STRING:
        if (this.#int() !== 0) throw damaged();
        return this.#register({ kind: 'string', bytes: this.#slice(this.#int()) });
      case BLOCK:
        return { kind: 'bytes', bytes: this.#slice(this.#byte()) };
      case LONG_BLOCK:
        return { kind: 'bytes', bytes: this.#slice(this.#int()) };
      case CLASS_DESCRIPTION:
        return this.#description();
      case PROXY_DESCRIPTION:
        return this.#proxyDescription();
      case CLASS:
        return this.#register(this.#class());
      case OBJECT:
        return this.#object();
      case ARRAY:
        return this.#array();
      case ENUM:
        return this.#enum();
      default:
        throw damaged();
    }
  }

  #requireClass(value: JavaValue): Required<JavaClass> {
    // One without its lineage is still being read, so it would extend itself.
    if (typeof value !== 'object' || value?.kind !== 'class' || !value.lineage) throw damaged();
    this.#count(value.lineage.length);
    return value as Required<JavaClass>;
  }

  #class = (): Required<JavaClass> => this.#requireClass(this.value());

  #description(): JavaClass {
    const described = this.#register<JavaClass>({ kind: 'class', name: this.#name(), flags: 0, fields: [] });
    this.#skip(8);
    described.flags = this.#byte();
    for (let left = this.#short(); left > 0; left--) {
      const type = String.fromCharCode(this.#byte());
      described.fields.push([this.#name(), type]);
      if (type === 'L' || type === '[') this.value();
      else if (!PRIMITIVES.has(type)) throw damaged();
    }
    return this.#withLineage(described);
  }

  #proxyDescription(): JavaClass {
    const described = this.#register<JavaClass>({ kind: 'class', name: 'proxy', flags: 0, fields: [] });
    for (let left = this.#int(); left > 0; left--) this.#name();
    return this.#withLineage(described);
  }

  #withLineage(described: JavaClass): JavaClass {
    this.#extras([]);
    const parent = this.value();
    described.lineage = [...(parent === null ? [] : this.#requireClass(parent).lineage), described];
    return described;
  }

  #extras(into: JavaValue[]): void {
    while (this.bytes[this.#at] !== END_OF_BLOCKS) into.push(this.value());
    this.#at++;
  }

  #field(type: string): JavaValue {
    const primitive = PRIMITIVES.get(type);
    if (!primitive) return this.value();
    this.#count(1);
    return primitive[1](this.bytes, this.#skip(primitive[0]));
  }

  #object(): JavaObject {
    const described = this.#class();
    const object = this.#register<JavaObject>({ kind: 'object', className: described.name, parts: [] });
    const isExternal = (described.flags & EXTERNALIZABLE) !== 0;
    // Without blocks, only the class itself knows where its data ends.
    if (isExternal && !(described.flags & HAS_BLOCKS)) throw damaged();
    for (const { name, fields, flags } of isExternal ? [described] : described.lineage) {
      const part: ClassData = { className: name, fields: new Map(), extras: [] };
      object.parts.push(part);
      for (const [field, type] of fields) part.fields.set(field, this.#field(type));
      if (isExternal || flags & HAS_WRITE_METHOD) this.#extras(part.extras);
    }
    return object;
  }

  #array(): JavaValue {
    const primitive = PRIMITIVES.get(this.#class().name.charAt(1));
    const length = this.#int();
    if (primitive) return this.#register({ kind: 'bytes', bytes: this.#slice(length * primitive[0]) });
    const items: JavaValue[] = [];
    const array = this.#register({ kind: 'array', items });
    while (items.length < length) items.push(this.value());
    return array;
  }

  #enum(): JavaObject {
    const { name: className } = this.#class();
    const constant = this.#register<JavaObject>({ kind: 'object', className, parts: [] });
    constant.parts.push({ className: 'java.lang.Enum', fields: new Map([['name', this.value()]]), extras: [] });
    return constant;
  }
}

/** The first value of a stream that `ObjectOutputStream` wrote. Whatever the bytes are, it returns or throws a Problem. */
export function readJavaStream(bytes: Buffer): JavaValue {
  if (bytes.length > MAX_STREAM_BYTES) throw invalid(`it is larger than ${MAX_STREAM_BYTES / 2 ** 20} MiB`);
  if (bytes.length < 4 || bytes.readUInt32BE(0) !== MAGIC_AND_VERSION) throw invalid('it is not Java-serialized');
  return new StreamReader(bytes).value();
}
