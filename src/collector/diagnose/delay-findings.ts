import { BUCKETS, bucketOf, percentile } from '../join/histogram';
import { TIMING } from '../model/reading';
import { SLOW_NS, TALLY } from '../model/traffic';
import type { Finding } from '../types';
import { findingOf } from './finding';
import type { Names } from './names';
import { isBounded, type NodeClock } from './offsets';
import { type LinkPart, type NetworkPart, nodeKey, pairKey } from './picture';
import { countText, durationText } from './wording';

/** A link is slow if its median delay is at least SLOW_NS, and this many times that of the usual link. */
const SLOW_FACTOR = 10;
/** It is slow at times if one packet in a hundred takes this long, and that many times what it can do. */
const TAIL_NS = 1e7;
/** Fewer may just have waited for a neighbour's address. */
const MIN_SLOW_PACKETS = 5;

interface Timed {
  link: LinkPart;
  counts: Float64Array;
  best: number;
  p50: number;
  p99: number;
}

const total = (counts: Float64Array): number => counts.reduce((sum, count) => sum + count, 0);

/** By the recent delays, if there are any. */
function timedOf(link: LinkPart): Timed[] {
  const counts = [link.traffic?.recent, link.traffic?.tally]
    .map((tally) => tally?.subarray(TALLY.buckets, TALLY.buckets + BUCKETS))
    .find((some) => some && total(some) > 0);
  if (!counts) return [];
  const [best = 0, p50 = 0, p99 = 0] = [Number.MIN_VALUE, 0.5, 0.99].map((share) =>
    percentile(counts, share),
  );
  return [{ link, counts, best, p50, p99 }];
}

/** How much of a link's delay may really be the other direction's, or its clocks'. */
export function delayError({ clocks }: NetworkPart, { namespace, from, to }: LinkPart): number | undefined {
  const pair = clocks.get(pairKey(namespace, from, to));
  return pair && !Number.isNaN(pair.offset) ? Math.max(0, pair.bounds[0] + pair.bounds[1]) / 2 : undefined;
}

/** For the links of one namespace. */
export function delayFindings(network: NetworkPart, links: readonly LinkPart[], names: Names): Finding[] {
  const timed = links.flatMap(timedOf);
  const usual = timed.map(({ p50 }) => p50).sort((a, b) => a - b)[(timed.length - 1) >> 1];
  return timed.flatMap(({ link, counts, best, p50, p99 }) => {
    const { namespace, from, to, egress, ingress, traffic } = link;
    const tail = Math.max(TAIL_NS, SLOW_FACTOR * Math.min(usual, best));
    const isSlow = p50 >= Math.min(tail, Math.max(SLOW_NS, SLOW_FACTOR * usual));
    if (!traffic || !(isSlow || p99 >= tail)) return [];
    const count = total(
      counts.subarray(bucketOf(isSlow ? Math.min(tail, Math.max(SLOW_NS, SLOW_FACTOR * usual)) : tail)),
    );
    // A queue that has stood in one direction all along looks like half as much delay in each.
    const mayBeOpposite =
      p99 - (delayError(network, link) ?? 0) < SLOW_NS &&
      timed.some((other) => other.link.from === to && other.link.to === from && other.p99 > p99 + SLOW_NS);
    if (count < MIN_SLOW_PACKETS || mayBeOpposite) return [];

    const above = traffic.timing & TIMING.aboveFloor ? ' above its floor' : '';
    const deepest = network.nodes.get(nodeKey(namespace, from))?.queues.get(egress)?.max;
    const text = isSlow
      ? `is slow: packets take ${durationText(p50)}${above}, where ${p50 >= SLOW_FACTOR * usual ? `the usual link takes ${durationText(usual)}` : `its fastest took ${durationText(best)}`}.`
      : `is slow at times: its tail delay (p99) is ${durationText(p99)}${above}, and its median ${durationText(p50)}.`;
    return findingOf(
      {
        kind: 'delay',
        cause: 'slow',
        namespace,
        nodes: [from, to],
        ports: names.ports([from, egress], [to, ingress]),
      },
      {
        count,
        estimate: (count * traffic.tally[TALLY.estimatedPackets]) / traffic.tally[TALLY.packets],
        at: traffic.slowAt || traffic.lastSeen,
      },
      `The link ${names.linkText(link)} ${text}${deepest ? ` Its queue held up to ${countText(deepest, 'packet')}.` : ''}`,
    );
  });
}

/** For one group of related clocks. */
export function clockFindings(group: readonly NodeClock[], names: Names): Finding[] {
  const finding = (clocks: readonly NodeClock[], text: string): Finding =>
    findingOf(
      {
        kind: 'clock',
        cause: 'clock',
        namespace: names.namespace,
        nodes: clocks.map(({ id }) => id).sort((a, b) => a - b),
      },
      { count: 0, estimate: 0, at: Math.max(...clocks.map(({ heardAt }) => heardAt)) },
      `${text} Delays allow for it; check NTP or PTP.`,
    );
  const differenceOf = (clock: NodeClock): string =>
    `${isBounded(clock) ? '' : 'at least '}${durationText(Math.abs(clock.offset))} ${clock.offset > 0 ? 'ahead of' : 'behind'}`;
  return group
    .filter(({ isOff }) => isOff)
    .map((clock) => {
      const start = `The clock of ${names.text(clock.id)} is ${differenceOf(clock)}`;
      if (group.length > 2) return finding([clock], `${start} the others.`);
      const other = group[group[0] === clock ? 1 : 0];
      return finding(group, `${start} that of ${names.text(other.id)}, and nothing tells which is right.`);
    });
}
