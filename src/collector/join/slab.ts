/** No record. The first of each slab is never handed out, so that zeroed memory links to nothing. */
export const NONE = 0;

/** Field sizes, in 32-bit words. */
export const INT = 1;
export const NUMBER = 2;

/** The offsets of a record's fields, in words, and its size. Wide fields are aligned for 64-bit access. */
export function layout<Name extends string>(sizes: Record<Name, number>): Record<Name | 'words', number> {
  const offsets: [string, number][] = [];
  let words = 0;
  for (const [name, size] of Object.entries<number>(sizes)) {
    if (size > INT) words += words % 2;
    offsets.push([name, words]);
    words += size;
  }
  offsets.push(['words', words + (words % 2)]);
  // A parsed object has fast properties, which the compiler folds into constants; a built one may not.
  return JSON.parse(JSON.stringify(Object.fromEntries(offsets)));
}

/** Records in one block of memory, which the garbage collector never walks. A record is its word offset. */
export class Records {
  readonly ints: Int32Array;
  readonly halves: Uint16Array;
  readonly floats: Float32Array;
  readonly view: DataView;
  private readonly numbers: Float64Array;

  /** The system gives the memory only as it is touched. */
  constructor(words: number) {
    this.ints = new Int32Array(words);
    this.halves = new Uint16Array(this.ints.buffer);
    this.floats = new Float32Array(this.ints.buffer);
    this.view = new DataView(this.ints.buffer);
    this.numbers = new Float64Array(this.ints.buffer);
  }

  int(record: number, field: number): number {
    return this.ints[record + field];
  }

  setInt(record: number, field: number, value: number): void {
    this.ints[record + field] = value;
  }

  number(record: number, field: number): number {
    return this.numbers[(record + field) >> 1];
  }

  setNumber(record: number, field: number, value: number): void {
    this.numbers[(record + field) >> 1] = value;
  }

  add(record: number, field: number, amount: number): void {
    this.numbers[(record + field) >> 1] += amount;
  }
}

export interface SavedSlab {
  ints: Int32Array;
  free: number;
}

/** The first field of a record that can be in a list. */
export const NEXT = 0;

/** Up to `capacity` records of one size, handed out zeroed. */
export class Slab extends Records {
  /** Where the records that were never used begin. */
  end: number;
  private free: number;

  constructor(
    private readonly words: number,
    capacity: number,
    saved?: SavedSlab,
  ) {
    super(Math.max((capacity + 1) * words, saved?.ints.length ?? 0));
    if (saved) this.ints.set(saved.ints);
    this.end = saved?.ints.length ?? words;
    this.free = saved?.free ?? NONE;
  }

  /** NONE if the slab is full. */
  allocate(): number {
    const reused = this.free;
    if (reused !== NONE) {
      this.free = this.int(reused, NEXT);
      this.setInt(reused, NEXT, NONE);
      return reused;
    }
    if (this.end === this.ints.length) return NONE;
    this.end += this.words;
    return this.end - this.words;
  }

  release(record: number): void {
    this.ints.fill(0, record, record + this.words);
    this.setInt(record, NEXT, this.free);
    this.free = record;
  }

  /** The records of the list that starts at `first`. Not for hot paths. */
  list(first: number): number[] {
    const records: number[] = [];
    for (let record = first; record !== NONE; record = this.int(record, NEXT)) records.push(record);
    return records;
  }

  save(): SavedSlab {
    return { ints: this.ints.subarray(0, this.end), free: this.free };
  }
}
