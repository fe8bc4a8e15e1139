/** Tells a fault from a drop that the sender was after, and from the end of a loop. */
import type { Journey, Visit } from '../join/journey';
import { FLOW } from '../join/layouts';
import type { JoinState } from '../join/state';
import { KEY_HAS, ROLE, ROW } from '../receive/rows';

/** traceroute and mtr stop at 30 hops, and ordinary packets start with 64 or more. */
const MAX_PROBE_HOP_LIMIT = 32;
const TRACEROUTE_PORTS = [33_434, 33_534];
const UDP = 17;
/** Twice is how a packet comes back from a firewall or a load balancer on the side. */
const LOOP_VISITS = 3;

/** The nodes that the packet went round, lowest ID first, or undefined. */
export function loopOf({ visits, length, last }: Journey): number[] | undefined {
  if (length <= LOOP_VISITS || last.role === ROLE.decap) return undefined;
  const ids = visits.slice(0, length).map(({ id }) => id);
  const counts = new Map<number, number>();
  for (const id of ids) counts.set(id, (counts.get(id) ?? 0) + 1);
  const repeated = [...counts].filter(([, count]) => count > 1);
  return repeated.some(([, count]) => count >= LOOP_VISITS)
    ? repeated.map(([id]) => id).sort((a, b) => a - b)
    : undefined;
}

/** Whether the packet set out with so low a hop limit that it was meant to expire. */
export const isShortLived = ({ first }: Journey): boolean => first.hopLimit <= MAX_PROBE_HOP_LIMIT;

/** Whether a drop ends one of traceroute's probes. Inside a tunnel, a probe can expire only at its end. */
export function endsProbe(
  { flows }: JoinState,
  flow: number,
  journey: Journey,
  { hopLimit, role }: Pick<Visit, 'hopLimit' | 'role'>,
  reason: string,
): boolean {
  if (reason === 'IP_INHDR') {
    // A tunnel around IPv4 starts with the packet's own TTL, so a probe shows there too.
    if (role === ROLE.decap) return !journey.isIpv4 || isShortLived(journey);
    return hopLimit === 0 && isShortLived(journey);
  }
  if (reason !== 'NO_SOCKET') return false;
  if (isShortLived(journey)) return true;
  const head = flows.records.int(flow, FLOW.key + ROW.head);
  const port = flows.records.int(flow, FLOW.key + ROW.ports) & 0xffff;
  return (
    ((head >> 16) & 0xff) === UDP &&
    (head & KEY_HAS.ports) !== 0 &&
    port >= TRACEROUTE_PORTS[0] &&
    port <= TRACEROUTE_PORTS[1]
  );
}
