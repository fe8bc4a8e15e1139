/** A router of the first release reports IPv4 by the tunnel around it, and not every such event finds its packet. */
import type { Journey } from '../join/journey';
import { EVENT, FLOW, MARK } from '../join/layouts';
import type { Records } from '../join/slab';
import type { JoinState } from '../join/state';
import type { NetworkNode } from '../model/network';
import { FACT, KEY_HAS, ROW, segmentsOf } from '../receive/rows';
import type { Ledger } from './ledger';

/** Such events make no packet. Their drops are still true, and their packets lack them, so the node is not relied on. */
export function enterStrays(
  { network, flows, counts }: JoinState,
  ledger: Ledger,
  flow: number,
  { events, eventCount }: Journey,
  records: Records,
  arrival: number,
): void {
  counts.unjoinedEvents += eventCount;
  for (const event of events.slice(0, eventCount)) {
    const node = network.node(flows.namespace(flow), records.int(event, EVENT.node));
    if (node) node.failedAt = Math.max(node.failedAt, arrival);
    const facts = records.int(event, EVENT.facts);
    if (!(facts & FACT.drop)) continue;
    const place = { kind: 'drop', egress: records.int(event, EVENT.egress) } as const;
    ledger.drop(flow, node, records.int(event, EVENT.marks) & MARK.reason, place, segmentsOf(facts), arrival);
  }
}

/** Whether none of the node's events can find this flow. Only the first release's agent sends no names. */
export function straysAlways(
  { network, flows }: JoinState,
  flow: number,
  node: NetworkNode | undefined,
): boolean {
  const hasFlowId = (flows.records.int(flow, FLOW.key + ROW.head) & KEY_HAS.flowId) !== 0;
  return (
    !hasFlowId && flows.isIpv4(flow) && !(node && network.agents.byExporter.get(node.exporter)?.identity)
  );
}
