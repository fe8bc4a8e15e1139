/** The `ip` and `nft` input that makes each member of a plan. */
import { FAMILIES, type Family, IPV6, subnet } from './family';
import {
  type Link,
  linksOf,
  loopback,
  type Member,
  type Plan,
  type Segment,
  SUBNETS,
  serverSegment,
} from './plan';

/** The headers of VXLAN over IPv6, and room for any mark. */
const UNDERLAY_ROOM = 70 + 64;

const peerOn = ({ ends }: Link | Segment, owner: Member) => ends[1 - ends.indexOf(owner)];
const mac = (subnetNumber: number, host: number) => `02:00:00:00:${subnetNumber.toString(16)}:${host}`;

export const deviceOn = (link: Link, owner: Member) => `to-${peerOn(link, owner).name}`;
export const underlayOn = (link: Link, owner: Member) => `under-${peerOn(link, owner).name}`;
export const linksAt = (plan: Plan, owner: Member) =>
  linksOf(plan).filter(({ ends }) => ends.includes(owner));
export const underlaySubnet = (plan: Plan, link: Link) => SUBNETS.underlays + linksOf(plan).indexOf(link);

/** The device that has the owner's address. */
function routedDevice(segment: Segment, owner: Member): string {
  const link = segment.links.find(({ ends }) => ends.includes(owner));
  return link.medium === 'bridge port' && link.ends[0] === owner ? 'br0' : deviceOn(link, owner);
}

export function vethCommands(plan: Plan, netns: (name: string) => string): string[] {
  return linksOf(plan)
    .filter(({ medium }) => medium !== 'cable')
    .map((link) => {
      const nameOn = link.medium === 'vxlan' ? underlayOn : deviceOn;
      const [near, far] = link.ends.map((end) => `name ${nameOn(link, end)} netns ${netns(end.name)}`);
      return `link add ${near} type veth peer ${far}`;
    });
}

/** Neighbours are static, so that no packet waits for one. */
function addressCommands(device: string, subnetNumber: number, side: number): string[] {
  const [own, peer] = [1 + side, 2 - side];
  return [
    `link set ${device} address ${mac(subnetNumber, own)} up`,
    ...FAMILIES.flatMap(({ version, address, prefixLength }) => [
      `address add ${address(subnetNumber, own)}/${prefixLength} dev ${device} ${version === 6 ? 'nodad' : ''}`,
      `neighbour replace ${address(subnetNumber, peer)} lladdr ${mac(subnetNumber, peer)} dev ${device}`,
    ]),
  ];
}

function overlayCommands(plan: Plan, link: Link, owner: Member): string[] {
  const [number, side, underlay] = [
    underlaySubnet(plan, link),
    link.ends.indexOf(owner),
    underlayOn(link, owner),
  ];
  const ends = `local ${IPV6.address(number, 1 + side)} remote ${IPV6.address(number, 2 - side)}`;
  return [
    `link set ${underlay} mtu ${link.mtu + UNDERLAY_ROOM}`,
    ...addressCommands(underlay, number, side),
    `link add ${deviceOn(link, owner)} type vxlan id ${number} ${ends} dstport 4789 dev ${underlay}`,
  ];
}

export function deviceCommands(plan: Plan, owner: Member): string[] {
  const links = linksAt(plan, owner);
  const ports = links.filter(
    ({ medium, ends }) => owner.role === 'bridge' || (medium === 'bridge port' && ends[0] === owner),
  );
  return [
    ...links.filter(({ medium }) => medium === 'vxlan').flatMap((link) => overlayCommands(plan, link, owner)),
    ...links.map((link) => `link set ${deviceOn(link, owner)} mtu ${link.mtu} up`),
    ...(ports.length ? ['link add br0 up type bridge mcast_snooping 0'] : []),
    ...ports.map((link) => `link set ${deviceOn(link, owner)} master br0`),
    ...plan.segments
      .filter(({ ends }) => ends.includes(owner))
      .flatMap((segment) =>
        addressCommands(routedDevice(segment, owner), segment.number, segment.ends.indexOf(owner)),
      ),
    ...(owner.name === 'first' || owner.name === 'last' || owner === plan.fork
      ? [`address add ${loopback(owner)} dev lo`]
      : []),
    ...(owner.name === 'server' || owner.name === 'twin'
      ? FAMILIES.map(({ address }) => `address add ${address(SUBNETS.anycast, 1)} dev lo`)
      : []),
  ];
}

export function routeCommands(plan: Plan, owner: Member, family: Family): string[] {
  const segments = (side: number, ...uses: Segment['use'][]) =>
    plan.segments.filter(({ ends, use }) => ends[side] === owner && uses.includes(use));
  const nextHop = (segment: Segment) =>
    `nexthop via ${family.address(segment.number, 2 - segment.ends.indexOf(owner))} dev ${routedDevice(segment, owner)}`;
  const route = (prefix: string, over: Segment[]) =>
    over.length ? [`route add ${prefix} ${over.map(nextHop).join(' ')}`] : [];
  const forth = segments(0, 'both', 'forth');
  if (owner.name === 'client') return route(family.everywhere, forth);
  const toServer = serverSegment(plan);
  const further = plan.members.filter(({ place }) => family === IPV6 && place > owner.place).map(loopback);
  // A router that only one direction passes still needs a way for its errors.
  const back = segments(1, 'both', 'back', 'anycast');
  return [
    ...route(family.everywhere, back.length ? back : segments(1, 'forth')),
    ...route(subnet(family, SUBNETS.client), segments(1, 'bypass')),
    ...route(subnet(family, SUBNETS.anycast), [...forth, ...segments(0, 'anycast')]),
    ...(toServer.ends[0] === owner
      ? []
      : [subnet(family, toServer.number), subnet(family, SUBNETS.dnat), ...new Set(further)]
    ).flatMap((prefix) => route(prefix, forth.length ? forth : segments(0, 'back'))),
  ];
}

export function ruleset(plan: Plan, { netfilter }: Member, family: Family): string {
  const { version, address } = family;
  const ip = version === 6 ? 'ip6' : 'ip';
  const server = address(serverSegment(plan).number, 2);
  const chain = {
    conntrack: 'type filter hook forward priority 0; ct state established counter',
    firewall: 'type filter hook forward priority 0; ct state invalid drop',
    snat: `type nat hook postrouting priority 100; ${ip} saddr ${address(SUBNETS.client, 1)} snat to ${address(SUBNETS.snat, 1)}`,
    dnat: `type nat hook prerouting priority -100; ${ip} daddr ${subnet(family, SUBNETS.dnat)} dnat to ${server}`,
  }[netfilter];
  return `table ${ip} lab { chain rules { ${chain}; }; }`;
}
