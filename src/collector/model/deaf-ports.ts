/** The ports where a node waits in vain for a neighbour. It holds packets there, and has not reported them yet. */
import type { NetworkNode } from './network';

/** A port counts as deaf for this long after a packet was dropped there. Linux asks for three seconds. */
const DEAF_MS = 5000;
/** Of one node. The one that was deaf longest ago makes room. */
const MAX_DEAF_PORTS = 256;

export function noteDeafPort(node: NetworkNode, port: number, at: number): void {
  node.deafAt ??= new Map();
  const { deafAt } = node;
  const latest = Math.max(at, deafAt.get(port) ?? at);
  deafAt.delete(port);
  deafAt.set(port, latest);
  if (deafAt.size > MAX_DEAF_PORTS) deafAt.delete([...deafAt.keys()][0]);
}

/** Those that a packet which arrived then may wait at. */
export const deafPortsOf = ({ deafAt }: NetworkNode, arrival: number): number[] =>
  [...(deafAt ?? [])].flatMap(([port, at]) => (at >= arrival - DEAF_MS ? port : []));
