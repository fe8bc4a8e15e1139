import { percentile } from '../join/histogram';
import { TALLY } from '../join/network';
import type { Topology, TopologyLink, Traffic } from '../types';
import { linkFindings, nodeFindings } from './findings';
import { type LinkPart, type NetworkPart, nodeKey } from './network';
import { suspensionFindings } from './suspensions';
import { describeReason, timeText } from './wording';

function trafficOf(tally: Float64Array, skewed: boolean): Traffic {
  const [p50, p99] = [0.5, 0.99].map((share) => percentile(tally.subarray(TALLY.buckets), share));
  return {
    packets: tally[TALLY.packets],
    lost: tally[TALLY.lost],
    uncertain: tally[TALLY.uncertain],
    delayNs: skewed || p50 === undefined || p99 === undefined ? null : { p50, p99 },
  };
}

function linkView({ nodes }: NetworkPart, link: LinkPart): TopologyLink {
  const { namespace, from, to, silentNodes } = link;
  const skewed = [from, to].some((id) => nodes.get(nodeKey(namespace, id))?.skewed);
  return {
    namespace,
    from,
    to,
    ...trafficOf(link.tally, skewed),
    silentNodes,
    clocksUnsynchronised: skewed,
    recent: trafficOf(link.recent, skewed),
    lastSeen: timeText(link.lastSeen),
  };
}

export function topologyOf(network: NetworkPart): Topology {
  const nodes = [...network.nodes.values()].sort((a, b) => a.namespace - b.namespace || a.id - b.id);
  const parts = [...network.links.values()].sort(
    (a, b) => a.namespace - b.namespace || a.from - b.from || a.to - b.to,
  );
  const links = parts.map((link) => linkView(network, link));
  const order = ['drops', 'loss', 'delay', 'uncertain', 'missing-events', 'clock'];
  return {
    nodes: nodes.map((node) => ({
      namespace: node.namespace,
      id: node.id,
      events: node.events,
      missingEvents: node.missingEvents.count,
      uncertain: node.uncertain.count,
      drops: [...node.drops].map(([reason, { count }]) => ({
        reason,
        description: describeReason(reason),
        packets: count,
      })),
      clockUnsynchronised: node.skewed,
      lastSeen: timeText(node.lastSeen),
    })),
    links,
    findings: [
      ...nodes.flatMap(nodeFindings),
      ...linkFindings(links, parts),
      ...suspensionFindings(network.suspensions ?? []),
    ].sort((a, b) => order.indexOf(a.kind) - order.indexOf(b.kind)),
  };
}
