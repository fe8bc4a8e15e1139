import { durationText, nodeText, portText, socketText } from '../collector/diagnose/wording';
import type { CollectedFlow, FlowPage, Percentiles, Topology } from '../collector/types';
import { protocolName } from '../protocol/values';
import { styled, table } from './output';

function delayCell(
  delay: Percentiles | null,
  which: keyof Percentiles,
  isAboveFloor = false,
): string | undefined {
  return delay ? `${isAboveFloor ? '+' : ''}${durationText(delay[which])}` : undefined;
}

/** With the estimated true count, where a route samples. */
const countCell = (count: number, estimate: number): string | number =>
  estimate > count ? `${count} (~${estimate})` : count;

function flowName({ protocol, src, srcPort, dst, dstPort, flowId }: CollectedFlow): string {
  if (protocol === undefined) return `flow ${flowId}`;
  return `${protocolName(protocol)} ${socketText(src, srcPort)} > ${socketText(dst, dstPort)}`;
}

type NameOf = (namespace: number, id: number) => string | null | undefined;

function flowTable(flows: readonly CollectedFlow[], nameOf: NameOf): string {
  return table(
    ['NS', 'FLOW', 'PATH', 'PACKETS', 'LOST', 'UNCERTAIN', 'DELAY P50'],
    flows.map((flow) => [
      flow.namespace,
      flowName(flow),
      flow.paths
        .map(
          ({ nodes, orderUnknown }) =>
            nodes.map((id) => nameOf(flow.namespace, id) ?? id).join(' ') +
            (orderUnknown ? ' (order unknown)' : ''),
        )
        .join(', ') || undefined,
      countCell(flow.packets, flow.estimatedPackets),
      countCell(flow.lost, flow.estimatedLost),
      flow.uncertain,
      delayCell(flow.delayNs, 'p50', flow.delayAboveFloor),
    ]),
  );
}

function linkTable({ links }: Topology, nameOf: NameOf): string {
  const hasQueues = links.some(({ ports }) => ports.some(({ queueDepth }) => queueDepth));
  return table(
    [
      'NS',
      'HOP',
      'LINK',
      'PACKETS',
      'LOST',
      'UNCERTAIN',
      'DELAY P50',
      'DELAY P99',
      ...(hasQueues ? ['QUEUE MAX'] : []),
    ],
    links.flatMap(({ namespace, from, to, ports, delayAboveFloor }) =>
      ports.map((link) => [
        namespace,
        [from, to]
          .map((id) => (nameOf(namespace, id) ? nodeText(id, nameOf(namespace, id)) : id))
          .join(' → '),
        [link.egress, link.ingress].map((port) => portText(port) ?? '?').join(' → '),
        countCell(link.packets, link.estimatedPackets),
        countCell(link.lost, link.estimatedLost),
        link.uncertain,
        delayCell(link.delayNs, 'p50', delayAboveFloor),
        delayCell(link.delayNs, 'p99', delayAboveFloor),
        ...(hasQueues ? [link.queueDepth?.max] : []),
      ]),
    ),
  );
}

/** Left out if it would say no more than the names. */
function nodeTable({ nodes }: Topology): string | undefined {
  if (!nodes.some(({ clock, transitDelayNs, drops }) => clock || transitDelayNs || drops.length > 0))
    return undefined;
  const signed = (nanoseconds: number): string =>
    `${nanoseconds < 0 ? '-' : ''}${durationText(Math.abs(nanoseconds))}`;
  return table(
    ['NS', 'NODE', 'NAME', 'DROPPED', 'TRANSIT P50', 'TRANSIT P99', 'CLOCK OFFSET'],
    nodes.map(({ namespace, id, name, drops, transitDelayNs, clock }) => [
      namespace,
      id,
      name,
      drops.reduce((sum, { packets }) => sum + packets, 0),
      delayCell(transitDelayNs, 'p50'),
      delayCell(transitDelayNs, 'p99'),
      clock && `${signed(clock.offsetNs)} ± ${durationText(clock.errorNs)}`,
    ]),
  );
}

/** The collector's picture for a terminal: flows, links, nodes, and what is wrong. */
export function diagnosisText({ flows, total }: FlowPage, topology: Topology): string {
  const verdict = topology.findings.map(({ text }) => `${styled('red', '!')} ${text}`).join('\n');
  if (total === 0)
    return ['No flows: no event had a flow ID or a packet to go by.', verdict].filter(Boolean).join('\n\n');
  const names = new Map(topology.nodes.map(({ namespace, id, name }) => [`${namespace} ${id}`, name]));
  const nameOf: NameOf = (namespace, id) => names.get(`${namespace} ${id}`);
  const rest =
    total > flows.length ? `\nand ${total - flows.length} more, which lost no more than these` : '';
  const floor = topology.links.some(({ delayAboveFloor }) => delayAboveFloor)
    ? '\nA delay with + is above the floor: with traffic one way only, the clocks cannot be compared.'
    : '';
  return [
    flowTable(flows, nameOf) + rest,
    linkTable(topology, nameOf) + floor,
    nodeTable(topology),
    verdict || styled('green', 'No loss, slow hop or missing event.'),
  ]
    .filter(Boolean)
    .join('\n\n');
}
