/** Where a packet was going when it was last seen, and who would have seen it further on. */
import type { Visit } from '../join/journey';
import { PATH } from '../join/layouts';
import { wayOf } from '../join/paths';
import type { JoinState } from '../join/state';
import { deafPortsOf } from '../model/deaf-ports';
import type { UsualWay } from '../model/gaps';
import type { Link, NetworkNode } from '../model/network';
import { knownExit } from '../model/observe';
import { mayBeSamePort, nearestOf, UNKNOWN_PORT } from '../model/ports';
import type { Hideout } from '../model/troubles';
import { type Disappearance, wouldHaveReported } from './witness';

interface Onward {
  path: number;
  /** The nodes after the visit. */
  nodes: number[];
}

function onwardWays(
  { paths, flows }: JoinState,
  flow: number,
  { id, egress }: Pick<Visit, 'id' | 'egress'>,
): Onward[] {
  return paths.all(flow).flatMap((path) => {
    const way: UsualWay = wayOf(flows.paths, path);
    const place = way.findIndex(([node, port]) => node === id && mayBeSamePort(port, egress));
    return place < 0 || place + 1 === way.length
      ? []
      : [{ path, nodes: way.slice(place + 1).map(([node]) => node) }];
  });
}

/** The node where the flow's journeys end, or else those of other flows to its destination. */
function exitOf(state: JoinState, flow: number): number | undefined {
  return knownExit(state, flow)?.id ?? state.paths.usualWay(flow).at(-1)?.[0];
}

/** In the paper's format no node says that it is the last, so only other packets can tell. */
export function goesOn(state: JoinState, flow: number, visit: Visit): boolean {
  return onwardWays(state, flow, visit).length > 0 || (exitOf(state, flow) ?? visit.id) !== visit.id;
}

/** The link that the packet left by, if that is known. It is never guessed. */
export function linkAfter(state: JoinState, flow: number, sequence: number, visit: Visit): Link | undefined {
  if (!visit.node) return undefined;
  const outward = visit.node.ports.get(visit.egress)?.outward ?? [];
  const nearest = visit.egress === UNKNOWN_PORT ? outward : nearestOf(outward);
  if (visit.egress !== UNKNOWN_PORT && nearest.length < 2) return nearest[0];
  // At a switch, or without ports, the one sign is that the flow's later packets still went the only way that it has.
  const ways = onwardWays(state, flow, visit);
  const stayed = ways.some(({ path }) => ((state.flows.paths.int(path, PATH.newest) - sequence) | 0) > 0);
  const links = nearest.filter(({ to }) => ways.some(({ nodes }) => nodes[0] === to));
  return stayed && links.length === 1 ? links[0] : undefined;
}

/** Whether the node at the link's far end would have reported the packet. */
export function isWitnessedAcross(
  state: JoinState,
  flow: number,
  link: Link,
  disappearance: Disappearance,
): boolean {
  const { network, flows } = state;
  const isLast = (exitOf(state, flow) ?? link.to) === link.to;
  return wouldHaveReported(network, network.node(flows.namespace(flow), link.to), isLast, disappearance);
}

/** A router reports a packet as it leaves. The last node follows it from its arrival, and so keeps none unseen. */
function hideoutIn(state: JoinState, flow: number, node: NetworkNode, arrival: number): Hideout | undefined {
  const { id, exporter } = node;
  if (exitOf(state, flow) === id) return undefined;
  if (state.network.agents.byExporter.get(exporter)?.identity?.isBlindToDrops) return 'unreported-drop';
  const leavesBy = (egress: number): boolean => onwardWays(state, flow, { id, egress }).length > 0;
  const isOnWay = (port: number): boolean => leavesBy(port) || !leavesBy(UNKNOWN_PORT);
  return deafPortsOf(node, arrival).some(isOnWay) ? 'neighbour-queue' : undefined;
}

/** The node after a visit, if the packet may have reached it and caused no event. Without a link, any that the flow has gone to. */
export function keeperAfter(
  state: JoinState,
  flow: number,
  visit: Visit,
  link: Link | undefined,
  arrival: number,
): { node: NetworkNode; hideout: Hideout } | undefined {
  for (const id of link ? [link.to] : onwardWays(state, flow, visit).map(({ nodes }) => nodes[0])) {
    const node = state.network.node(state.flows.namespace(flow), id);
    const hideout = node && hideoutIn(state, flow, node, arrival);
    if (hideout) return { node, hideout };
  }
  return undefined;
}

/** Whether, on each way that the packet could have gone after a visit, some node would have reported it. */
export function isWitnessedBeyond(
  state: JoinState,
  flow: number,
  visit: Visit,
  disappearance: Disappearance,
): boolean {
  const { network, flows } = state;
  const ways = onwardWays(state, flow, visit).map(({ nodes }) => nodes);
  const exit = exitOf(state, flow);
  if (ways.length === 0 && exit !== undefined && exit !== visit.id) ways.push([exit]);
  const isWitness = (id: number, place: number, nodes: number[]): boolean =>
    wouldHaveReported(
      network,
      network.node(flows.namespace(flow), id),
      place + 1 === nodes.length,
      disappearance,
    );
  return ways.length > 0 && ways.every((nodes) => nodes.some(isWitness));
}
