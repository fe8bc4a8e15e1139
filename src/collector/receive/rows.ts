import type { NameRecord } from '../../ipfix/decode/names';
import type { SuspensionRecord } from '../../ipfix/decode/suspensions';
import { ONES_16 } from '../../protocol/event';
import type { Lessons } from '../model/lessons';

/** An event as the collector needs it: a row of 32-bit words, of which the first are its flow's key. */
export const ROW = {
  /** The namespace, then the protocol at bit 16, and KEY_HAS. */
  head: 0,
  flowId: 1,
  ports: 2,
  src: 3,
  dst: 7,
  keyWords: 11,
  exporter: 11,
  sequence: 12,
  node: 13,
  seconds: 14,
  nanoseconds: 15,
  /** The segments, then the hop limit at bit 16, the role at bit 24, and FACT. */
  facts: 16,
  /** Ingress in the upper half, egress in the lower. */
  interfaces: 17,
  /** A position in the batch's reasons. */
  reason: 18,
  /** The first release's rows end here. Zeros in the rest say that nothing is known. */
  firstWords: 19,
  ingressIndex: 19,
  egressIndex: 20,
  length: 21,
  /** Both one more than was reported. */
  queueDepth: 22,
  transitDelay: 23,
  /** How many packets each marked one stands for, as a float. Negative if whole flows are sampled. */
  weight: 24,
  words: 25,
} as const;

export const KEY_HAS = { flowId: 1 << 24, packet: 1 << 25, ports: 1 << 26, trace: 1 << 27 } as const;
export const FACT = {
  drop: 1 << 26,
  sequence: 1 << 27,
  time: 1 << 28,
  /** It seems to be from the paper's exporter, which gives the hop limit that the packet arrived with. */
  asReceived: 1 << 29,
  /** It had waited for over a second when it was exported. */
  stale: 1 << 30,
  /** A hop of a trace, which another node has exported. */
  relayed: 1 << 31,
} as const;
export const ROLE = { encap: 0, transit: 1, decap: 2, unknown: 3 } as const;

export const segmentsOf = (facts: number): number => facts & ONES_16;
export const hopLimitOf = (facts: number): number => (facts >>> 16) & 0xff;
export const roleOf = (facts: number): number => (facts >>> 24) & 3;

/** The third word of an IPv4 address, whose last word is the address itself and whose first two are zero. */
export const IPV4_MARK = 0xffff << 16;
const IPV4_IN_IPV6 = 4;

const isIpv4Address = (words: Int32Array, at: number): boolean =>
  words[at + 2] === IPV4_MARK && (words[at] | words[at + 1]) === 0;

export const isIpv4Key = (words: Int32Array, key: number): boolean =>
  isIpv4Address(words, key + ROW.src) && isIpv4Address(words, key + ROW.dst);

/** Whether the key is that of a tunnel around IPv4, which the first release does not look into. */
export const isTunnelKey = (words: Int32Array, key: number): boolean =>
  ((words[key + ROW.head] >> 16) & 0xff) === IPV4_IN_IPV6 && !isIpv4Key(words, key);

export const MAX_REASONS = 256;

/** The position of a reason in a list, which takes new ones until it is full and then calls them OTHER. */
export function reasonCode(reasons: string[], reason: string): number {
  const known = reasons.indexOf(reason);
  if (known >= 0) return known;
  if (reasons.length < MAX_REASONS) reasons.push(reasons.length === MAX_REASONS - 1 ? 'OTHER' : reason);
  return reasons.length - 1;
}

/** A batch of events, and what became known about their exporters meanwhile. */
export interface Reports {
  rows: Int32Array;
  reasons: string[];
  /** Each an exporter and its NEWS. */
  news: [number, number][];
  /** Absent if there are none, as in every batch of the first release. */
  suspensions?: SuspensionRecord[];
  names?: NameRecord[];
  /** With NATS: what other partitions have learnt of the network. */
  lessons?: Lessons;
}

/** A hash of `count` words. */
export function hashWords(words: Int32Array, start: number, count: number, seed: number): number {
  let hash = seed;
  for (let at = start; at < start + count; at++) {
    hash = Math.imul(hash ^ words[at], 0xcc9e2d51);
    hash ^= hash >>> 15;
  }
  hash = Math.imul(hash, 0x85ebca6b);
  return hash ^ (hash >>> 13);
}

/** Chooses a flow's bucket, and its partition when several collectors share the work. */
export function keyHash(words: Int32Array, key: number): number {
  return hashWords(words, key, ROW.keyWords, 1);
}

/** What the model's exits go by: the first `count` words of the destination, in its namespace. Never 0. */
export function destinationHash(words: Int32Array, key: number, count = 4): number {
  return hashWords(words, key + ROW.dst, count, words[key + ROW.head] & ONES_16) || 1;
}

/** What a packet is looked for by, with its sequence number. The paper's format has a flow ID and no 5-tuple. */
export function tagOf(words: Int32Array, key: number): number {
  const head = words[key + ROW.head];
  return head & KEY_HAS.flowId ? words[key + ROW.flowId] ^ (head << 16) : keyHash(words, key);
}
