/** Draws the traffic for a plan, with sizes around each of its MTUs. */

import { Dice } from '../support/dice';
import { range } from '../support/range';
import { IPV4, MIN_MTU } from './family';
import { HOST_MTU, markBytes, type Plan, pathMtu, routerCount, serverSegment, way } from './plan';

export const USUAL_HOP_LIMIT = 64;
/** A packet of this size fits every link with any mark. */
const SMALL = 1100;
const LEAST_TUNNELLED_TTL = 16;

/** One flow. Nothing else is under way while it runs. */
export interface Probe {
  kind: 'udp' | 'train' | 'ping' | 'tcp';
  /** Of each packet, with all its headers. For TCP, the bytes of each turn in each direction. */
  sizes: number[];
  /** Larger packets leave as fragments of this size. IPv4 has Don't Fragment unless this is set. */
  fragmentAt?: number;
  hopLimit?: number;
  /** With that option of IPv4, as from `ping -R`. */
  recordsRoute?: boolean;
  to?: 'closed port' | 'anycast';
}

export const isFragmented = ({ sizes, fragmentAt }: Probe) => sizes.some((size) => size > fragmentAt);

const repeat = (count: number, size: number) => range(count).map(() => size);

/** Just fitting and just too big, with the mark and without. */
function criticalSizes(plan: Plan, dice: Dice): number[] {
  const mtus = way(plan, 'forth').map(({ mtu }) => mtu);
  const mark = markBytes(plan);
  const sizes = [...new Set(mtus)].flatMap((mtu) =>
    [-mark, 1 - mark, -dice.between(1, mark - 2), 0, 1, dice.between(2, 8), dice.between(9, mark)].map(
      (offset) => mtu + offset,
    ),
  );
  return [...new Set(sizes)].filter((size) => size <= mtus[0]);
}

/** If not, the first reply is lost in any case, and the server learns from that. */
function carriesFragmentedReplies(plan: Plan): boolean {
  const [link] = serverSegment(plan).links;
  // What conntrack has put together in a bridge, it cuts anew for the next link alone.
  return pathMtu(plan, 'back') === link.mtu && !(link.medium === 'bridge port' && link.ends[0].netfilter);
}

/** Datagrams that routers may cut up, TTLs on both sides of the least that is tunnelled, and options. */
function ipv4Probes(plan: Plan, dice: Dice): Probe[] {
  const small = () => dice.between(100, SMALL);
  return [
    ...criticalSizes(plan, dice).flatMap((size): Probe[] => [
      { kind: 'udp', sizes: [size], fragmentAt: HOST_MTU },
      { kind: 'train', sizes: repeat(dice.between(2, 5), size), fragmentAt: HOST_MTU },
    ]),
    ...[LEAST_TUNNELLED_TTL, LEAST_TUNNELLED_TTL + 1, 255].map(
      (hopLimit): Probe => ({ kind: 'udp', sizes: [small()], hopLimit }),
    ),
    { kind: 'ping', sizes: [small()], recordsRoute: true },
    { kind: 'udp', sizes: [small(), small()], recordsRoute: true },
  ];
}

function datagramProbes(plan: Plan, dice: Dice): Probe[] {
  const mtu = pathMtu(plan, 'forth');
  const small = () => dice.between(plan.family.headerBytes + 24, SMALL);
  // A socket of IPv4 cannot choose the size of its fragments.
  const cutAt = (size: number) => (plan.family === IPV4 ? HOST_MTU : size);
  const mixed = () => range(12).map(() => dice.pick([small(), mtu, mtu - markBytes(plan)]));
  const probes: Probe[] = [
    ...criticalSizes(plan, dice).flatMap((size): Probe[] => [
      { kind: 'udp', sizes: [size] },
      { kind: 'train', sizes: repeat(dice.between(2, 5), size) },
    ]),
    ...range(20).map((): Probe => ({ kind: 'udp', sizes: [small(), small()] })),
    { kind: 'udp', sizes: mixed() },
    { kind: 'train', sizes: [...repeat(8, mtu), small()] },
    { kind: 'train', sizes: repeat(20, small()) },
    ...[MIN_MTU, mtu, mtu].map(cutAt).map(
      (fragmentAt): Probe => ({
        kind: 'udp',
        sizes: range(3).map(() => dice.between(1501, 5000)),
        fragmentAt,
      }),
    ),
    ...[small(), small(), small(), mtu - markBytes(plan), mtu].flatMap((size): Probe[] => [
      { kind: 'udp', sizes: [size], to: 'closed port' },
      { kind: 'udp', sizes: [size], hopLimit: dice.between(1, routerCount(plan)) },
    ]),
    { kind: 'train', sizes: repeat(3, small()), to: 'closed port' },
    ...range(routerCount(plan) + 1, 1).map(
      (hopLimit): Probe => ({ kind: 'udp', sizes: [small()], hopLimit }),
    ),
    ...[small(), small(), mtu - markBytes(plan), mtu].map((size): Probe => ({ kind: 'ping', sizes: [size] })),
  ];
  if (carriesFragmentedReplies(plan))
    probes.push({ kind: 'ping', sizes: [dice.between(1501, 4000)], fragmentAt: cutAt(mtu) });
  if (plan.family === IPV4) probes.push(...ipv4Probes(plan, dice));
  return dice.shuffle(probes);
}

export function drawProbes(plan: Plan) {
  const dice = new Dice(plan.seed, 'traffic');
  // Small, since a Packet Too Big for an anycast address may go to the wrong server in any network.
  const toAnycast = (kind: Probe['kind'], flows: number) =>
    range(plan.fork ? flows : 0).map(
      (): Probe => ({ kind, sizes: repeat(6, dice.between(100, SMALL - 100)), to: 'anycast' }),
    );
  const connections: Probe[] = [
    { kind: 'tcp', sizes: [dice.between(200_000, 300_000)] },
    { kind: 'tcp', sizes: repeat(10, dice.between(1500, 6000)) },
    { kind: 'tcp', sizes: repeat(4, pathMtu(plan, 'forth') - plan.family.headerBytes - 32) },
  ];
  return {
    datagrams: datagramProbes(plan, dice),
    anycast: [...toAnycast('udp', 8), ...toAnycast('train', 4)],
    connections: [...dice.shuffle(connections), ...toAnycast('tcp', 6)],
  };
}

export function describeProbe({ kind, sizes, fragmentAt, hopLimit, recordsRoute, to }: Probe): string {
  const alike = sizes.length > 1 && sizes.every((size) => size === sizes[0]);
  return [
    `${kind} of ${alike ? `${sizes.length} x ${sizes[0]}` : sizes.join(', ')} bytes`,
    fragmentAt && `in fragments of up to ${fragmentAt}`,
    recordsRoute && 'with Record Route',
    hopLimit && `with hop limit ${hopLimit}`,
    to && `to ${to}`,
  ]
    .filter(Boolean)
    .join(' ');
}
