import { BUCKETS, bucketOf, percentile } from '../join/histogram';
import { TIMING } from '../model/reading';
import { SLOW_NS, TAIL_NS, TALLY } from '../model/traffic';
import type { Finding } from '../types';
import { findingOf } from './finding';
import type { Names } from './names';
import { errorOf, isBounded, type NodeClock } from './offsets';
import { type LinkPart, type NetworkPart, nodeKey, pairKey } from './picture';
import { countText, durationText } from './wording';

/** A slow link's median is this many times that of the usual link, or its tail this many times what it can do. */
const SLOW_FACTOR = 10;
/** Fewer may just have waited for a neighbour's address. */
const MIN_SLOW_PACKETS = 5;

type Clocks = ReadonlyMap<string, NodeClock>;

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

/**
 * A queue that has always stood in one direction looks like half as much delay in each. This gives the link's
 * own floor, if the two clocks are better known by way of other links.
 */
function floorByOthers(network: NetworkPart, clocks: Clocks, link: LinkPart): number | undefined {
  const { namespace, from, to } = link;
  const pair = network.clocks.get(pairKey(namespace, from, to));
  const [near, far] = [from, to].map((id) => clocks.get(nodeKey(namespace, id)));
  if (!pair || !near || !far || errorOf(near) + errorOf(far) > SLOW_NS) return undefined;
  return pair.bounds[pair.nodes[0] === from ? 0 : 1] - (far.offset - near.offset);
}

/** For the links of one namespace. */
export function delayFindings(
  network: NetworkPart,
  links: readonly LinkPart[],
  clocks: Clocks,
  names: Names,
): Finding[] {
  const timed = links.flatMap(timedOf);
  const usual = timed.map(({ p50 }) => p50).sort((a, b) => a - b)[(timed.length - 1) >> 1];
  return timed.flatMap(({ link, counts, best, p50, p99 }) => {
    const { namespace, from, to, egress, ingress, traffic } = link;
    const tail = Math.max(TAIL_NS, SLOW_FACTOR * Math.min(usual, best));
    const level = Math.min(tail, Math.max(SLOW_NS, SLOW_FACTOR * usual));
    const count = total(counts.subarray(bucketOf(p50 >= level ? level : tail)));
    if (!traffic || (p50 < level && p99 < tail) || count < MIN_SLOW_PACKETS) return [];

    const above = traffic.timing & TIMING.aboveFloor ? ' above its floor' : '';
    const others =
      p50 >= SLOW_FACTOR * usual
        ? `the usual link takes ${durationText(usual)}`
        : `its fastest took ${durationText(best)}`;
    const slow = (delay: number): string =>
      `is slow: packets take ${durationText(delay)}${above}, where ${others}.`;
    let text =
      p50 >= level
        ? slow(p50)
        : `is slow at times: its tail delay (p99) is ${durationText(p99)}${above}, and its median ${durationText(p50)}.`;

    const error = delayError(network, link) ?? 0;
    const isUnsure = (delay: number): boolean => delay - error < Math.max(SLOW_NS, error / 8);
    const opposite = isUnsure(p99)
      ? timed.find((other) => other.link.from === to && other.link.to === from)
      : undefined;
    if (opposite && opposite.p50 >= SLOW_NS) {
      const floor = floorByOthers(network, clocks, link);
      if (floor === undefined ? from > to || !isUnsure(opposite.p99) : floor < SLOW_NS) return [];
      text =
        floor === undefined
          ? `is slow there and back: that takes ${durationText(p50 + opposite.p50)}, and the clocks do not tell in which direction.`
          : slow(floor);
    }

    const deepest = network.nodes.get(nodeKey(namespace, from))?.queues.get(egress)?.max;
    const weight = traffic.tally[TALLY.estimatedPackets] / traffic.tally[TALLY.packets];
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
        estimate: count * weight,
        at: (p50 >= level ? traffic.slowAt : traffic.tailAt) || traffic.lastSeen,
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
