import * as layouts from './layouts';

// V8 folds a local constant, but not an import.
const { NONE } = layouts;

/** glibc starts a large block 16 bytes into a page. */
const TO_CACHE_LINE = 48;

/**
 * A hash table of records that never move. A record starts with its key and the key's hash, and is known by its
 * place: the index of its first word in `ints`. Memory that no record has used is never touched.
 */
export class Slots {
  readonly ints: Int32Array;
  readonly floats: Float64Array;
  size = 0;
  /** No record has been at this place or past it. */
  end = 0;
  /** At most half full. An entry has the top of the hash, and under `mask` the record's number from 1. */
  private readonly index: Int32Array;
  private readonly mask: number;
  private firstFree: number = NONE;

  constructor(
    readonly limit: number,
    private readonly words: number,
    private readonly keyWords: number,
  ) {
    const buffer = new ArrayBuffer(TO_CACHE_LINE + 4 * limit * words);
    this.ints = new Int32Array(buffer, TO_CACHE_LINE);
    this.floats = new Float64Array(buffer, TO_CACHE_LINE);
    this.index = new Int32Array(2 ** Math.ceil(Math.log2(2 * limit)));
    this.mask = this.index.length - 1;
  }

  /** Reads the index where a search for the hash will start, so that it is in the cache by then. */
  touch(hash: number): number {
    return this.index[hash & this.mask];
  }

  /** The first record with such a hash, which nearly always is the one with the key. */
  candidate(hash: number): number {
    const { index, mask } = this;
    for (let position = hash & mask; index[position] !== 0; position = (position + 1) & mask) {
      if (((index[position] ^ hash) & ~mask) === 0) return this.placeOf(index[position]);
    }
    return NONE;
  }

  /** `keys` has the key at `from`, and then its hash. */
  find(keys: Int32Array, from: number): number {
    const { index, mask } = this;
    const hash = keys[from + this.keyWords];
    for (let position = hash & mask; index[position] !== 0; position = (position + 1) & mask) {
      const place = this.placeOf(index[position]);
      if (((index[position] ^ hash) & ~mask) === 0 && this.hasKey(place, keys, from)) return place;
    }
    return NONE;
  }

  /** A record that is zero but for this new key. The table must not be full. */
  add(keys: Int32Array, from: number): number {
    const { ints, index, mask, keyWords } = this;
    const place = this.firstFree === NONE ? this.end : this.firstFree;
    if (place === this.end) this.end += this.words;
    else this.firstFree = ints[place];
    for (let word = 0; word <= keyWords; word++) ints[place + word] = keys[from + word];
    const hash = keys[from + keyWords];
    let position = hash & mask;
    while (index[position] !== 0) position = (position + 1) & mask;
    index[position] = (hash & ~mask) | (place / this.words + 1);
    this.size++;
    return place;
  }

  remove(place: number): void {
    const { ints, index, mask, keyWords } = this;
    let hole = ints[place + keyWords] & mask;
    while (this.placeOf(index[hole]) !== place) hole = (hole + 1) & mask;
    // Later entries move up, so that no search ends early at the hole.
    for (let next = (hole + 1) & mask; index[next] !== 0; next = (next + 1) & mask) {
      const home = ints[this.placeOf(index[next]) + keyWords];
      if (((next - home) & mask) < ((next - hole) & mask)) continue;
      index[hole] = index[next];
      hole = next;
    }
    index[hole] = 0;
    ints.fill(0, place, place + this.words);
    ints[place] = this.firstFree;
    this.firstFree = place;
    this.size--;
  }

  hasKey(place: number, keys: Int32Array, from: number): boolean {
    for (let word = 0; word < this.keyWords; word++)
      if (this.ints[place + word] !== keys[from + word]) return false;
    return true;
  }

  private placeOf(entry: number): number {
    return Math.imul((entry & this.mask) - 1, this.words);
  }
}
