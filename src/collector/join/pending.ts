import * as layouts from './layouts';
import { Records } from './slab';

// V8 folds the fields of a local constant, but not those of an import.
const { EVENT } = layouts;

const FIRST_CAPACITY = 1 << 10;
/** Positions count events modulo 2^30, so they stay small integers and survive the ring's growth. */
const POSITIONS = (1 << 30) - 1;
export const ABSENT = -1;

export interface SavedPending {
  first: number;
  ints: Int32Array;
  previewed?: number;
}

const capacityFor = (events: number): number => 2 ** Math.ceil(Math.log2(Math.max(events, FIRST_CAPACITY)));

/** The events that wait for the rest of their packet: a ring in order of arrival, with an index of the heads. */
export class Pending {
  readonly events: Records;
  /** The position of the oldest event. */
  first: number;
  length: number;
  /** How many of the oldest events the model has had its look at. */
  previewed: number;
  /** The ring uses only as much of its memory as it has needed. */
  private mask: number;
  /** Positions plus one. */
  private readonly buckets: Int32Array;

  constructor(
    limit: number,
    { first, ints, previewed = 0 }: SavedPending = { first: 0, ints: new Int32Array(0) },
  ) {
    this.first = first;
    this.previewed = previewed;
    this.length = ints.length / EVENT.words;
    this.mask = capacityFor(this.length) - 1;
    this.buckets = new Int32Array(capacityFor(Math.max(limit, this.length)));
    this.events = new Records(this.buckets.length * EVENT.words);
    const untilWrap = (this.mask + 1) * EVENT.words - this.at(first);
    this.events.ints.set(ints.subarray(0, untilWrap), this.at(first));
    this.events.ints.set(ints.subarray(untilWrap));
    this.reindex();
  }

  /** The position of the event that has this many before it. */
  after(count: number): number {
    return (this.first + count) & POSITIONS;
  }

  /** Where a search for the packet would begin. */
  candidate(tag: number, sequence: number): number {
    return this.buckets[this.bucket(tag, sequence)] - 1;
  }

  /** The record in `events` of the event at a position. */
  at(position: number): number {
    return (position & this.mask) * EVENT.words;
  }

  /** The position of a packet's head, or ABSENT. */
  find(tag: number, sequence: number, flow: number): number {
    const { ints } = this.events;
    let position = this.candidate(tag, sequence);
    while (position !== ABSENT) {
      const head = this.at(position);
      if (ints[head + EVENT.sequence] === sequence && ints[head + EVENT.flow] === flow) break;
      position = ints[head + EVENT.collision];
    }
    return position;
  }

  /** The flows that have a packet waiting under this tag and sequence number. */
  *flowsWith(tag: number, sequence: number): Iterable<number> {
    const { ints } = this.events;
    for (let position = this.candidate(tag, sequence); position !== ABSENT; ) {
      const head = this.at(position);
      if (ints[head + EVENT.sequence] === sequence && ints[head + EVENT.tag] === tag)
        yield ints[head + EVENT.flow];
      position = ints[head + EVENT.collision];
    }
  }

  /** Adds an event to the packet whose head is at `head`, or as a new head. Returns its position. */
  push(tag: number, sequence: number, flow: number, head: number): number {
    if (this.length > this.mask) this.grow();
    const { ints } = this.events;
    const position = this.after(this.length++);
    const event = this.at(position);
    ints[event + EVENT.flow] = flow;
    ints[event + EVENT.sequence] = sequence;
    ints[event + EVENT.tag] = tag;
    if (head === ABSENT) {
      ints[event + EVENT.sibling] = ABSENT;
      ints[event + EVENT.events] = 1;
      this.index(position);
    } else {
      const first = this.at(head);
      ints[event + EVENT.sibling] = ints[first + EVENT.sibling];
      ints[event + EVENT.events] = 0;
      ints[first + EVENT.sibling] = position;
      ints[first + EVENT.events]++;
    }
    return position;
  }

  /** Adds a copy of a packet's events, of which the first is its head. Returns the record of the new head. */
  adopt(from: Records, events: readonly number[], count: number): number {
    // They may be this ring's own, which move as it grows.
    const copies = events.slice(0, count).map((event) => from.ints.slice(event, event + EVENT.words));
    let head = ABSENT;
    for (const copy of copies) {
      const position = this.push(copy[EVENT.tag], copy[EVENT.sequence], copy[EVENT.flow], head);
      this.events.ints.set(copy.subarray(EVENT.time), this.at(position) + EVENT.time);
      if (head === ABSENT) head = position;
    }
    return this.at(head);
  }

  /** Removes the oldest event. */
  shift(): void {
    const { ints } = this.events;
    const event = this.at(this.first);
    if (ints[event + EVENT.events] > 0) {
      // New heads go to the front of a bucket, so the oldest is the last of its own.
      const bucket = this.bucket(ints[event + EVENT.tag], ints[event + EVENT.sequence]);
      let position = this.buckets[bucket] - 1;
      if (position === this.first) this.buckets[bucket] = 0;
      while (position !== this.first) {
        const link = this.at(position) + EVENT.collision;
        position = ints[link];
        if (position === this.first) ints[link] = ABSENT;
      }
    }
    this.first = this.after(1);
    this.length--;
    if (this.previewed > 0) this.previewed--;
  }

  /** Writes the records of a packet's events to `into`, and returns how many there are. */
  gather(head: number, into: number[]): number {
    let count = 0;
    for (let position = head; position !== ABSENT; count++) {
      into[count] = this.at(position);
      position = this.events.int(into[count], EVENT.sibling);
    }
    return count;
  }

  save(): SavedPending {
    const ints = new Int32Array(this.length * EVENT.words);
    const start = this.at(this.first);
    const older = this.events.ints.subarray(
      start,
      Math.min(start + ints.length, (this.mask + 1) * EVENT.words),
    );
    ints.set(older);
    ints.set(this.events.ints.subarray(0, ints.length - older.length), older.length);
    return { first: this.first, ints, previewed: this.previewed };
  }

  /** Doubles the ring in place. The events whose position has the new bit move to the new half. */
  private grow(): void {
    const { ints } = this.events;
    const half = (this.mask + 1) * EVENT.words;
    const split = this.at(this.first);
    if (this.first & (this.mask + 1)) ints.copyWithin(half + split, split, half);
    else ints.copyWithin(half, 0, split);
    this.mask = 2 * this.mask + 1;
    this.reindex();
  }

  private reindex(): void {
    this.buckets.fill(0, 0, this.mask + 1);
    for (let offset = 0; offset < this.length; offset++) {
      const position = this.after(offset);
      if (this.events.int(this.at(position), EVENT.events) > 0) this.index(position);
    }
  }

  private index(position: number): void {
    const { ints } = this.events;
    const head = this.at(position);
    const bucket = this.bucket(ints[head + EVENT.tag], ints[head + EVENT.sequence]);
    ints[head + EVENT.collision] = this.buckets[bucket] - 1;
    this.buckets[bucket] = position + 1;
  }

  /** A flow's packets get neighbouring buckets, which share cache lines. */
  private bucket(tag: number, sequence: number): number {
    const hash = Math.imul(tag ^ Math.imul(sequence >>> 4, 0x9e3779b1), 0x85ebca6b);
    return ((hash ^ (hash >>> 15)) + sequence) & this.mask;
  }
}
