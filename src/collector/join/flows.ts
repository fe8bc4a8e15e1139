import { ONES_16 } from '../../protocol/event';
import { hashWords, isIpv4Key, isTunnelKey, keyHash, ROW } from '../receive/rows';
import { HISTORY_WORDS } from './history';
import { DROP, FLOW, HOP, MAX_FLOW_DROPS, MAX_FLOW_HOPS, PATH } from './layouts';
import { NEXT, NONE, type SavedSlab, Slab } from './slab';

/** How many flows are looked at to find one that has been quiet for long. */
const EVICTION_SAMPLE = 8;
/** Keeps the offsets of hop records within 32 bits. */
const MAX_HOPS = 8_000_000;

export type SavedFlows = Record<'records' | 'histories' | 'paths' | 'hops' | 'drops', SavedSlab> & {
  hand: number;
};

/** The flows and all that is kept about each. A flow is a namespace, a flow ID and the packet's 5-tuple. */
export class FlowTable {
  readonly records: Slab;
  readonly histories: Slab;
  readonly paths: Slab;
  readonly hops: Slab;
  readonly drops: Slab;
  private readonly buckets: Int32Array;
  private hand: number;

  constructor(limit: number, saved?: SavedFlows) {
    this.records = new Slab(FLOW.words, limit, saved?.records);
    this.histories = new Slab(HISTORY_WORDS, limit, saved?.histories);
    this.paths = new Slab(PATH.words, 4 * limit + 1024, saved?.paths);
    this.hops = new Slab(HOP.words, Math.min(8 * limit + 1024, MAX_HOPS), saved?.hops);
    this.drops = new Slab(DROP.words, 4 * limit + 1024, saved?.drops);
    this.buckets = new Int32Array(2 ** Math.ceil(Math.log2(2 * limit)));
    this.hand = saved?.hand ?? 0;
    for (const flow of this) this.index(flow);
  }

  /** A flow is evicted only to make room for another, so every record up to the end is in use. */
  get size(): number {
    return this.records.end / FLOW.words - 1;
  }

  *[Symbol.iterator](): Iterator<number> {
    for (let flow = FLOW.words; flow < this.records.end; flow += FLOW.words) yield flow;
  }

  /** Where a search for a key with this hash would begin. */
  candidate(hash: number): number {
    return this.buckets[hash & (this.buckets.length - 1)];
  }

  /** The flow whose key starts at `key`, or NONE. */
  find(words: Int32Array, key: number): number {
    const { ints } = this.records;
    let flow = this.candidate(keyHash(words, key));
    for (; flow !== NONE; flow = ints[flow + NEXT]) {
      let word = 0;
      while (word < ROW.keyWords && ints[flow + FLOW.key + word] === words[key + word]) word++;
      if (word === ROW.keyWords) break;
    }
    return flow;
  }

  /** Adds the flow of the event at `row`. NONE if the table is full. */
  add(rows: Int32Array, row: number, now: number): number {
    const { records } = this;
    const flow = records.allocate();
    if (flow === NONE) return NONE;
    this.histories.allocate();
    for (let word = 0; word < ROW.keyWords; word++) records.setInt(flow, FLOW.key + word, rows[row + word]);
    records.setInt(flow, FLOW.epoch, rows[row + ROW.seconds]);
    records.floats[flow + FLOW.weight] = 1;
    records.setNumber(flow, FLOW.firstSeen, now);
    records.setNumber(flow, FLOW.settledTime, Number.NEGATIVE_INFINITY);
    this.index(flow);
    return flow;
  }

  /** Evicts a flow that has been quiet since before `quietSince`, if it finds one. */
  evict(quietSince: number): boolean {
    const { records } = this;
    let victim = NONE;
    let oldest = quietSince;
    for (let tried = 0; tried < EVICTION_SAMPLE; tried++) {
      this.hand = (this.hand % this.size) + 1;
      const lastSeen = records.number(this.hand * FLOW.words, FLOW.lastSeen);
      if (lastSeen >= oldest || records.int(this.hand * FLOW.words, FLOW.overdue) > 0) continue;
      victim = this.hand * FLOW.words;
      oldest = lastSeen;
    }
    if (victim === NONE) return false;

    const bucket = this.bucketOf(victim);
    const before = records.list(this.buckets[bucket]).find((flow) => records.int(flow, NEXT) === victim);
    if (before === undefined) this.buckets[bucket] = records.int(victim, NEXT);
    else records.setInt(before, NEXT, records.int(victim, NEXT));
    for (const name of ['paths', 'hops', 'drops'] as const) {
      for (const record of this[name].list(records.int(victim, FLOW[name]))) this[name].release(record);
    }
    this.histories.release(this.history(victim));
    records.release(victim);
    return true;
  }

  namespace(flow: number): number {
    return this.records.int(flow, FLOW.key + ROW.head) & ONES_16;
  }

  isIpv4(flow: number): boolean {
    return isIpv4Key(this.records.ints, flow + FLOW.key);
  }

  /** Whether it is the outside of a tunnel around IPv4. */
  isTunnel(flow: number): boolean {
    return isTunnelKey(this.records.ints, flow + FLOW.key);
  }

  /** Until a first or last node bears it out, a tunnel is only what the first release makes of IPv4 flows. */
  isUnconfirmedTunnel(flow: number): boolean {
    return this.isTunnel(flow) && this.records.number(flow, FLOW.packets) === 0;
  }

  /** In milliseconds since 1970, for a time in nanoseconds since the flow's epoch. */
  clockTime(flow: number, time: number): number {
    return (this.records.int(flow, FLOW.epoch) >>> 0) * 1000 + time / 1e6;
  }

  /** How many packets of the network's traffic each marked one of this flow stands for. */
  weight(flow: number): number {
    return Math.abs(this.records.floats[flow + FLOW.weight]);
  }

  /** The two slabs are allocated in step. */
  history(flow: number): number {
    return (flow / FLOW.words) * HISTORY_WORDS;
  }

  /** The flow's record of a hop, made if need be. NONE if there is no room. */
  hop(flow: number, from: number, to: number): number {
    return this.entry(this.hops, flow, FLOW.hops, MAX_FLOW_HOPS, from, to);
  }

  /** The same for its drops at a node for a reason. */
  drop(flow: number, node: number, reason: number): number {
    return this.entry(this.drops, flow, FLOW.drops, MAX_FLOW_DROPS, node, reason);
  }

  /** Two hashes of the key, so that it is the same in every collector and after a restart. */
  id(flow: number): string {
    return [keyHash(this.records.ints, flow + FLOW.key), this.fingerprint(flow)]
      .map((hash) => (hash >>> 0).toString(16).padStart(8, '0'))
      .join('');
  }

  fingerprint(flow: number): number {
    return hashWords(this.records.ints, flow + FLOW.key, ROW.keyWords, 0x5bd1e995);
  }

  byId(id: string): number {
    const first = this.candidate(Number.parseInt(id.slice(0, 8), 16));
    return this.records.list(first).find((flow) => this.id(flow) === id) ?? NONE;
  }

  save(): SavedFlows {
    return {
      records: this.records.save(),
      histories: this.histories.save(),
      paths: this.paths.save(),
      hops: this.hops.save(),
      drops: this.drops.save(),
      hand: this.hand,
    };
  }

  /** Hop and drop records both start with a link and a key of two words. */
  private entry(slab: Slab, flow: number, list: number, limit: number, a: number, b: number): number {
    const { ints } = slab;
    let last = NONE;
    let count = 0;
    for (let record = this.records.int(flow, list); record !== NONE; record = ints[record + NEXT]) {
      if (ints[record + 1] === a && ints[record + 2] === b) return record;
      last = record;
      count++;
    }
    const added = count < limit ? slab.allocate() : NONE;
    if (added === NONE) return NONE;
    ints[added + 1] = a;
    ints[added + 2] = b;
    if (last === NONE) this.records.setInt(flow, list, added);
    else ints[last + NEXT] = added;
    return added;
  }

  private bucketOf(flow: number): number {
    return keyHash(this.records.ints, flow + FLOW.key) & (this.buckets.length - 1);
  }

  private index(flow: number): void {
    const bucket = this.bucketOf(flow);
    this.records.setInt(flow, NEXT, this.buckets[bucket]);
    this.buckets[bucket] = flow;
  }
}
