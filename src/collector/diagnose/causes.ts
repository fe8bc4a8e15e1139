import type { Cause } from '../types';

/** The kernel's reasons and ours, each with its cause and an operator's words for it. The first that fits counts. */
const REASONS: readonly (readonly [RegExp, Cause, string])[] = [
  [/^NETFILTER_DROP$/, 'firewall', 'firewall rule'],
  [/^(QDISC_DROP|QDISC_OVERLIMIT|FQ_\w+_LIMIT|FULL_RING|CPU_BACKLOG)$/, 'queue', 'queue full'],
  [/^(QDISC_CONGESTED|CAKE_FLOOD|DUALPI2_STEP_DROP|TUNNEL_ECN)$/, 'queue', 'queue congested'],
  [/^IP_(IN|OUT)NOROUTES$/, 'no-route', 'no route'],
  [/^BLACKHOLE_ROUTE$/, 'no-route', 'blackhole route'],
  [/^IP_INADDRERRORS$/, 'no-route', 'invalid destination, or forwarding is off'],
  [/^IP_(INVALID_DEST|LOCALNET)$/, 'no-route', 'an address that may not be routed'],
  [/^PKT_TOO_BIG$/, 'large-packets', 'too big for the next link'],
  [/^IP_INHDR$/, 'hop-limit', 'hop limit expired, or a bad header'],
  [/^IPV6_BAD_EXTHDR$/, 'other', 'bad extension header'],
  [/^IP_RPFILTER$/, 'firewall', 'reverse-path filter'],
  [/^IP_(INVALID|LOCAL)_SOURCE$/, 'firewall', "the source address is invalid, or the node's own"],
  [/^NEIGH_/, 'neighbour', 'neighbour does not answer'],
  [/^(TC_\w+|XDP)$/, 'firewall', 'tc or XDP filter'],
  [/^XFRM_POLICY$/, 'firewall', 'IPsec policy'],
  [/^(LINK_DOWN|DEV_READY)$/, 'link-down', 'link down'],
  [/^LINK_REFUSED$/, 'link-loss', "refused by the link's far end"],
  [/^NO_SOCKET$/, 'socket', 'no listener on the port'],
  [/^(SOCKET_RCVBUFF|SOCKET_BACKLOG|PROTO_MEM)$/, 'socket', "receiver's buffer full"],
  [/^TCP_LISTEN_OVERFLOW$/, 'socket', 'too many connections wait to be accepted'],
  [/^SOCKET_FILTER$/, 'socket', "the socket's own filter"],
  [/^(UDP|TCP|ICMP)_CSUM$/, 'other', 'bad checksum'],
  [/^IP_CSUM$/, 'other', 'bad checksum in the IPv4 header'],
  [/^IP_NOPROTO$/, 'other', 'nothing on the node takes this protocol'],
  [/^(FRAG_REASM_TIMEOUT|FRAG_TOO_FAR|DUP_FRAG)$/, 'other', 'its fragments could not be put together'],
  [/^NOMEM$/, 'other', 'out of memory'],
  [/^(NOT_SPECIFIED|UNKNOWN)$/, 'other', 'no reason given'],
];

const entryOf = (reason: string): (typeof REASONS)[number] | undefined =>
  REASONS.find(([pattern]) => pattern.test(reason));

/** A drop's reason in an operator's words. */
export function describeReason(reason: string): string {
  return entryOf(reason)?.[2] ?? reason.toLowerCase().replaceAll('_', ' ');
}

export const causeOf = (reason: string): Cause => entryOf(reason)?.[1] ?? 'other';

/** Drops in the egress queue or the driver, which come after the node has reported the packet. */
export const isLeaving = (reason: string): boolean =>
  /^(?:QDISC_|FQ_|CAKE_|DUALPI2_|TC_EGRESS$|DEV_READY$|FULL_RING$|CPU_BACKLOG$|LINK_REFUSED$)/.test(reason);

/** Drops that a node reports, and that are the fault of its link. */
export const isOnLink = (reason: string): boolean =>
  reason === 'LINK_DOWN' || reason === 'DEV_READY' || reason === 'LINK_REFUSED';

/** On a link that is down, packets wait for a neighbour too. */
export const endsWaitForNeighbour = (reason: string): boolean =>
  reason.startsWith('NEIGH_') || reason === 'LINK_DOWN';
