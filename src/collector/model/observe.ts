import type { FlowTable } from '../join/flows';
import type { Journey, Visit } from '../join/journey';
import { FLOW } from '../join/layouts';
import type { JoinState } from '../join/state';
import { destinationHash, KEY_HAS, ROLE, ROW } from '../receive/rows';
import { addDelay } from './clock-pair';
import type { NetworkNode } from './network';
import { UNKNOWN_PORT } from './ports';
import { noteSize } from './sizes';

/** The words of a destination that the model's exits go by. */
const ADDRESS_WORDS = 4;
const SUBNET_WORDS = 2;

/** 0 if the flow has no addresses, and for a subnet of IPv4, whose size no address tells. */
function destinationOf(flows: FlowTable, flow: number, words: number): number {
  const { ints } = flows.records;
  if (!(ints[flow + FLOW.key + ROW.head] & KEY_HAS.packet)) return 0;
  return words === SUBNET_WORDS && flows.isIpv4(flow) ? 0 : destinationHash(ints, flow + FLOW.key, words);
}

/** The node where journeys to the flow's destination end, or else those to its /64. */
export function knownExit({ network, flows }: JoinState, flow: number): NetworkNode | undefined {
  const exitBy = (words: number): NetworkNode | undefined =>
    network.exitOf(flows.namespace(flow), destinationOf(flows, flow, words));
  return exitBy(ADDRESS_WORDS) ?? exitBy(SUBNET_WORDS);
}

/** Gives each visit the link that the packet left it by, and teaches the model those that are new. */
export function connect(
  { network, flows }: JoinState,
  flow: number,
  journey: Journey,
  arrival: number,
): void {
  const { visits, length } = journey;
  if (journey.first.role === ROLE.encap && journey.first.passed > 0 && journey.first.node)
    journey.first.node.hasMarked = true;
  for (let index = 0; index + 1 < length && !journey.unordered; index++) {
    const from = visits[index];
    const to = visits[index + 1];
    if (!from.node || !to.node) continue;
    const silentNodes = Math.max(0, from.hopLimit - to.hopLimit - 1);
    from.link = network.ensureLink(from.node, from.egress, to.node, to.ingress, silentNodes, arrival);
    if (from.link && journey.size > 0 && from.passed > 0)
      noteSize(from.link, flows.clockTime(flow, from.time), journey.size);
  }
}

export function noteExit({ network, flows, notebook }: JoinState, flow: number, { id, egress }: Visit): void {
  const destination = destinationOf(flows, flow, ADDRESS_WORDS);
  if (destination === 0 || !network.setExit(destination, id)) return;
  notebook?.noteExit(destination, id);
  // A node's own address says nothing of its neighbours'.
  if (egress === UNKNOWN_PORT) return;
  const subnet = destinationOf(flows, flow, SUBNET_WORDS);
  if (subnet !== 0 && network.setExit(subnet, id)) notebook?.noteExit(subnet, id);
}

/** Has the model learn the clocks from a packet that is yet to settle, and tells the other partitions. */
export function preview(state: JoinState, flow: number, journey: Journey, arrival: number): void {
  const { flows, notebook } = state;
  connect(state, flow, journey, arrival);
  if (journey.last.role === ROLE.decap) noteExit(state, flow, journey.last);
  for (let index = 0; index + 1 < journey.length; index++) {
    const from = journey.visits[index];
    const to = journey.visits[index + 1];
    const { link } = from;
    if (!link || !from.node || !to.node) continue;
    notebook?.noteLink(
      link,
      from.node,
      to.node,
      flows.clockTime(flow, from.time),
      from.passed > 0 ? journey.size : 0,
    );
    if (!from.isTimed || !to.isTimed) continue;
    const direction = from.id < to.id ? 0 : 1;
    const at = flows.clockTime(flow, direction === 0 ? from.time : to.time);
    const sample = addDelay(state.network, link.clocks, direction, at, to.time - from.time, arrival);
    if (sample) notebook?.noteSample(link.clocks, direction, sample);
  }
}
