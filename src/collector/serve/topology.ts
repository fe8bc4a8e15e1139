import { describeReason } from '../diagnose/causes';
import { delayError } from '../diagnose/delay-findings';
import { amountOf, groupsOf } from '../diagnose/finding';
import { findingsOf } from '../diagnose/findings';
import { addTraffic } from '../diagnose/merge';
import { type Names, namesOf } from '../diagnose/names';
import { clocksOf, errorOf, isBounded, type NodeClock } from '../diagnose/offsets';
import {
  type LinkPart,
  type NetworkPart,
  type NodePart,
  nodeKey,
  type TrafficPart,
} from '../diagnose/picture';
import { timeText } from '../diagnose/wording';
import { percentile } from '../join/histogram';
import type { QueueDepths } from '../model/network';
import { UNKNOWN_PORT } from '../model/ports';
import { TIMING } from '../model/reading';
import { TALLY } from '../model/traffic';
import type { Percentiles, QueueDepth, Topology, TopologyLink, TopologyNode, Traffic } from '../types';

export type UsedLink = LinkPart & { traffic: TrafficPart };

/** In order, and only those that have carried something. */
export function usedLinks(links: Iterable<LinkPart>): UsedLink[] {
  return sorted(links).filter((link): link is UsedLink => link.traffic !== undefined);
}

/** One for all that share a key, with their traffic together. */
export function sumLinks(links: readonly UsedLink[], keyOf: (link: UsedLink) => string): UsedLink[] {
  return groupsOf(links, keyOf).map((alike) => ({
    ...alike[0],
    traffic: alike.map(({ traffic }) => traffic).reduce(addTraffic),
  }));
}

export const hopKey = ({ namespace, from, to }: LinkPart): string => `${namespace} ${from} ${to}`;

function sorted(links: Iterable<LinkPart>): LinkPart[] {
  return [...links].sort(
    (a, b) =>
      a.namespace - b.namespace ||
      a.from - b.from ||
      a.to - b.to ||
      Math.abs(a.egress) - Math.abs(b.egress) ||
      a.ingress - b.ingress,
  );
}

function percentilesOf(counts: Float64Array | undefined): Percentiles | null {
  const [p50, p99] = [0.5, 0.99].map((share) => counts && percentile(counts, share));
  return p50 === undefined || p99 === undefined ? null : { p50, p99 };
}

function trafficOf(tally: Float64Array): Traffic {
  const lost = Math.max(0, tally[TALLY.lost] - tally[TALLY.withdrawn]);
  return {
    packets: tally[TALLY.packets],
    lost,
    uncertain: Math.max(0, tally[TALLY.uncertain] - tally[TALLY.resolved]),
    estimatedPackets: Math.round(tally[TALLY.estimatedPackets]),
    estimatedLost: lost > 0 ? Math.round((tally[TALLY.estimatedLost] * lost) / tally[TALLY.lost]) : 0,
    delayNs: percentilesOf(tally.subarray(TALLY.buckets)),
  };
}

function depthOf(queue: QueueDepths | undefined): QueueDepth | null {
  return queue ? { mean: Math.round((10 * queue.sum) / queue.count) / 10, max: queue.max } : null;
}

function hopView(
  network: NetworkPart,
  links: UsedLink[],
  clocks: ReadonlyMap<string, NodeClock>,
  names: Names,
): TopologyLink {
  const [{ traffic, ...hop }] = sumLinks(links, hopKey);
  const { namespace, from, to } = hop;
  const error = delayError(network, hop);
  return {
    namespace,
    from,
    to,
    ...trafficOf(traffic.tally),
    delayAboveFloor: (traffic.timing & TIMING.aboveFloor) !== 0,
    delayErrorNs: error === undefined ? null : Math.ceil(error),
    silentNodes: links.reduce((a, b) => (a.traffic.lastSeen < b.traffic.lastSeen ? b : a)).silentNodes,
    clocksUnsynchronised:
      (traffic.timing & TIMING.skewed) !== 0 ||
      [from, to].some((id) => clocks.get(nodeKey(namespace, id))?.isOff),
    recent: trafficOf(traffic.recent),
    ports: links.map(({ egress, ingress, traffic: { tally, recent } }) => ({
      egress: names.port(from, egress),
      ingress: names.port(to, ingress),
      ...trafficOf(tally),
      queueDepth: depthOf(network.nodes.get(nodeKey(namespace, from))?.queues.get(egress)),
      recent: trafficOf(recent),
    })),
    lastSeen: timeText(traffic.lastSeen),
  };
}

function nodeView(node: NodePart, clock: NodeClock | undefined, names: Names): TopologyNode {
  const { namespace, id, events, missingEvents, uncertain } = node;
  const drops = [...node.troubles.values()].filter(({ reason }) => reason !== undefined);
  return {
    namespace,
    id,
    name: names.name(id),
    events,
    missingEvents,
    uncertain,
    drops: groupsOf(drops, ({ reason }) => `${reason}`).map((alike) => {
      const { reason = '' } = alike[0];
      const { count, estimate } = amountOf(alike);
      return {
        reason,
        description: describeReason(reason),
        packets: count,
        estimatedPackets: Math.round(estimate),
      };
    }),
    transitDelayNs: percentilesOf(node.transitDelays),
    queues: [...node.queues]
      .sort(([a], [b]) => Math.abs(a) - Math.abs(b))
      .flatMap(([key, queue]) =>
        key === UNKNOWN_PORT ? [] : [{ ...names.port(id, key), ...(depthOf(queue) as QueueDepth) }],
      ),
    clock:
      clock && isBounded(clock)
        ? {
            offsetNs: Math.round(clock.offset) + 0,
            errorNs: Math.ceil(errorOf(clock)),
            driftPpm: Math.round(10 * clock.drift) / 10 + 0,
          }
        : null,
    clockUnsynchronised: clock?.isOff ?? false,
    lastSeen: timeText(node.lastSeen),
  };
}

export function topologyOf(network: NetworkPart): Topology {
  const nodes = [...network.nodes.values()]
    .filter(({ events }) => events > 0)
    .sort((a, b) => a.namespace - b.namespace || a.id - b.id);
  const clocks = clocksOf(network);
  const namesIn = namesOf(network);
  return {
    nodes: nodes.map((node) =>
      nodeView(node, clocks.get(nodeKey(node.namespace, node.id)), namesIn(node.namespace)),
    ),
    links: groupsOf(usedLinks(network.links.values()), hopKey).map((links) =>
      hopView(network, links, clocks, namesIn(links[0].namespace)),
    ),
    findings: findingsOf(network, nodes, sorted(network.links.values()), clocks, namesIn),
  };
}
