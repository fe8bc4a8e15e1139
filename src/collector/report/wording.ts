/** Shared with the web page, so it must not need Node. */

const REASONS: readonly (readonly [RegExp, string])[] = [
  [/^NETFILTER_DROP$/, 'firewall rule'],
  [/^(QDISC_DROP|QDISC_OVERLIMIT|FQ_\w+_LIMIT|FULL_RING|CPU_BACKLOG)$/, 'queue full'],
  [/^(QDISC_CONGESTED|CAKE_FLOOD|DUALPI2_STEP_DROP)$/, 'queue congested'],
  [/^IP_(IN|OUT)NOROUTES$/, 'no route'],
  [/^IP_INADDRERRORS$/, 'invalid destination, or forwarding is off'],
  [/^PKT_TOO_BIG$/, 'too big for the next link'],
  [/^IP_INHDR$/, 'hop limit expired, or a bad header'],
  [/^IPV6_BAD_EXTHDR$/, 'bad extension header'],
  [/^IP_RPFILTER$/, 'reverse-path filter'],
  [/^NEIGH_/, 'next hop does not answer'],
  [/^(TC_\w+|XDP)$/, 'tc or XDP filter'],
  [/^XFRM_POLICY$/, 'IPsec policy'],
  [/^DEV_READY$/, 'link down'],
  [/^NO_SOCKET$/, 'no listener on the port'],
  [/^(SOCKET_RCVBUFF|SOCKET_BACKLOG|PROTO_MEM)$/, "receiver's buffer full"],
  [/^NOMEM$/, 'out of memory'],
  [/^(NOT_SPECIFIED|UNKNOWN)$/, 'no reason given'],
];

/** A kernel's drop reason in an operator's words. */
export function describeReason(reason: string): string {
  return REASONS.find(([pattern]) => pattern.test(reason))?.[1] ?? reason.toLowerCase().replaceAll('_', ' ');
}

/** To three digits, in the unit that suits. */
export function durationText(nanoseconds: number): string {
  const rounded = Number(nanoseconds.toPrecision(3));
  const power = Math.max(0, Math.min(3, Math.floor(Math.log10(rounded) / 3)));
  return `${Number((rounded / 1000 ** power).toPrecision(3))} ${['ns', 'µs', 'ms', 's'][power]}`;
}

/** A share that is neither none nor all is never rounded to either. */
export function shareText(part: number, whole: number): string {
  const percent = part > 0 ? (100 * part) / Math.max(part, whole) : 0;
  if (percent > 0 && percent < 0.01) return '<0.01%';
  if (percent > 99.9 && percent < 100) return '>99.9%';
  return `${Number(percent.toPrecision(percent < 10 ? 2 : 3))}%`;
}

export function countText(count: number, noun: string): string {
  return `${count.toLocaleString('en-US')} ${noun}${count === 1 ? '' : 's'}`;
}

export function timeText(milliseconds: number): string {
  return new Date(milliseconds).toISOString();
}

/** `[address]:port`, or as much of it as is known. */
export function socketText(address: string | undefined, port: number | undefined): string | undefined {
  return port === undefined ? address : `[${address}]:${port}`;
}
