import type { FlowTable } from '../join/flows';
import type { Journey } from '../join/journey';
import { FLOW } from '../join/layouts';
import type { JoinState } from '../join/state';
import { hashWords, KEY_HAS, ROLE, ROW } from '../receive/rows';
import { addDelay } from './clock-pair';
import { noteSize } from './sizes';

/** What the model's exits go by. 0 if the flow has no addresses. */
export function destinationOf(flows: FlowTable, flow: number): number {
  const { ints } = flows.records;
  if (!(ints[flow + FLOW.key + ROW.head] & KEY_HAS.packet)) return 0;
  return hashWords(ints, flow + FLOW.key + ROW.dst, 4, flows.namespace(flow)) || 1;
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

export function noteExit({ network, flows, notebook }: JoinState, flow: number, node: number): void {
  const destination = destinationOf(flows, flow);
  if (destination !== 0 && network.setExit(destination, node)) notebook?.noteExit(destination, node);
}

/** Has the model learn the clocks from a packet that is yet to settle, and tells the other partitions. */
export function preview(state: JoinState, flow: number, journey: Journey, arrival: number): void {
  const { flows, notebook } = state;
  connect(state, flow, journey, arrival);
  if (journey.last.role === ROLE.decap) noteExit(state, flow, journey.last.id);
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
