import { durationText, socketText } from '../collector/report/wording';
import type { CollectedFlow, FlowPage, Topology } from '../collector/types';
import { protocolName } from '../protocol/values';
import { styled, table } from './output';

const duration = (nanoseconds?: number): string | undefined =>
  nanoseconds === undefined ? undefined : durationText(nanoseconds);

function flowName({ protocol, src, srcPort, dst, dstPort, flowId }: CollectedFlow): string {
  if (protocol === undefined) return `flow ${flowId}`;
  return `${protocolName(protocol)} ${socketText(src, srcPort)} > ${socketText(dst, dstPort)}`;
}

/** The collector's picture for a terminal: flows, hops, and what is wrong. */
export function diagnosisText({ flows, total }: FlowPage, { links, findings }: Topology): string {
  const verdict = findings.map(({ text }) => `${styled('red', '!')} ${text}`).join('\n');
  if (total === 0)
    return ['No flows: no event had a flow ID or a packet to go by.', verdict].filter(Boolean).join('\n\n');
  const flowTable = table(
    ['NS', 'FLOW', 'PATH', 'PACKETS', 'LOST', 'UNCERTAIN', 'DELAY P50'],
    flows.map((flow) => [
      flow.namespace,
      flowName(flow),
      flow.paths.map(({ nodes }) => nodes.join(' ')).join(', ') || undefined,
      flow.packets,
      flow.lost,
      flow.uncertain,
      duration(flow.delayNs?.p50),
    ]),
  );
  const hopTable = table(
    ['NS', 'HOP', 'PACKETS', 'LOST', 'UNCERTAIN', 'DELAY P50', 'DELAY P99'],
    links.map(({ namespace, from, to, packets, lost, uncertain, delayNs }) => [
      namespace,
      `${from} → ${to}`,
      packets,
      lost,
      uncertain,
      duration(delayNs?.p50),
      duration(delayNs?.p99),
    ]),
  );
  const rest =
    total > flows.length ? `\nand ${total - flows.length} more, which lost no more than these` : '';
  return [flowTable + rest, hopTable, verdict || styled('green', 'No loss, slow hop or missing event.')].join(
    '\n\n',
  );
}
