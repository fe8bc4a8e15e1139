/** Why a node stops marking some traffic. The datapath and IPFIX know the causes by their position here. */
export const SUSPENSION_CAUSES = [
  'header-refused',
  'tunnel-refused',
  'rejected',
  'resent',
  'handshakes',
  'loop',
  'silent',
] as const;

/** `other` stands for a cause that only a later release knows. */
export type SuspensionCause = (typeof SUSPENSION_CAUSES)[number] | 'other';

/** The `destination` that stands for all IPv4 in a tunnel. */
export const ALL_IPV4 = '0.0.0.0';

/** What is suspended, and why. */
export interface Suspended {
  /** `null` for all that goes into the tunnel, and `0.0.0.0` for all IPv4 that does. */
  destination: string | null;
  /** `null` for inline marking. */
  tunnelEnd: string | null;
  cause: SuspensionCause;
  /** Who sent the ICMP error, if one caused it. */
  reporter: string | null;
}

const EXPLANATIONS: Record<SuspensionCause, string> = {
  'header-refused':
    'an ICMPv6 error blamed the Hop-by-Hop header; make its sender accept the header, or end the domain before it',
  'tunnel-refused':
    "an ICMPv6 error refused the tunnel's outer packet; check that the tunnel's end can be reached and runs ioamctl, and for IPv4 that it is upgraded, forwards it and has no strict rp_filter",
  rejected:
    'a router rejected marked packets and not unmarked ones; let marked packets through its firewall, or give it a route for them',
  resent:
    'TCP kept having to send marked segments again while unmarked ones passed; look on the path for a device that drops marked packets',
  handshakes:
    'TCP handshakes failed through the tunnel and passed outside it, as behind a stateful firewall; end the tunnel before the firewall, or mark inline',
  loop: "tunnelled packets came back to this node; check that the tunnel's end has a route onward that does not lead back",
  silent:
    "the tunnel's end does not answer the agent's probes; check that it runs ioamctl, an upgraded one for IPv4, and that marked packets and the answers from its UDP port 33434 get through",
  other: 'a later release of ioamctl gave a cause that this one does not know; ask that release',
};

export function causeOf(code: number): SuspensionCause {
  return SUSPENSION_CAUSES[code] ?? 'other';
}

/** The cause, and after a semicolon the remedy. */
export function explainCause(cause: SuspensionCause): string {
  return EXPLANATIONS[cause] ?? EXPLANATIONS.other;
}

/** Completes "marking ...". */
export function subjectText({ destination, tunnelEnd }: Suspended): string {
  const traffic = destination === ALL_IPV4 ? 'for IPv4' : destination && `towards ${destination}`;
  return [traffic, tunnelEnd && `in the tunnel to ${tunnelEnd}`].filter(Boolean).join(' ');
}

/** Completes "marking is suspended ...". */
export function suspensionText(suspended: Suspended): string {
  const reporter = suspended.reporter ? ` (reported by ${suspended.reporter})` : '';
  return `${subjectText(suspended)}${reporter}: ${explainCause(suspended.cause)}`;
}
