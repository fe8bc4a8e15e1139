/** A network and its marking as plain data, and what follows from them. */
import type { Hook, Mode } from '../../src/node/config/types';
import { type Family, IPV4, IPV6 } from './family';

export interface Member {
  name: string;
  role: 'host' | 'router' | 'bridge';
  /** Counted from the client. Routers side by side have the same. */
  place: number;
  /** Without one, it does not run ioamctl. */
  hook?: Hook;
  hashPolicy?: number;
  rps?: boolean;
  /** `firewall` drops what conntrack calls invalid. */
  netfilter?: 'conntrack' | 'firewall' | 'snat' | 'dnat';
}

export interface Link {
  /** The one nearer to the client comes first. */
  ends: [Member, Member];
  /** A `bridge port` is a veth whose first end is in a bridge that has the router's address. */
  medium: 'veth' | 'cable' | 'vxlan' | 'bridge port';
  mtu: number;
  /** Its ends finish checksums and cut aggregates. */
  txOff?: boolean;
  gro?: boolean;
  /** The veth below a VXLAN link is attached too, and its packets have a route that marks them. */
  markedUnderlay?: boolean;
}

/** A subnet between two members: one link, or two with a bridge between them. */
export interface Segment {
  number: number;
  ends: [Member, Member];
  links: Link[];
  /** `bypass` takes what is for the client straight there, and `anycast` leads to the twin. */
  use: 'both' | 'forth' | 'back' | 'bypass' | 'anycast';
}

export interface Marking {
  mode: Mode;
  freq: string;
  sample: 'first' | 'random' | 'flows';
  extFlags: number;
  /** The last node marks what goes to the client. */
  bothWays: boolean;
}

export interface Plan {
  seed: number;
  members: Member[];
  segments: Segment[];
  marking: Marking;
  /** The router that spreads the anycast address over the server and its twin. */
  fork?: Member;
  /** Whichever goes first meets a marking node that has learnt nothing yet. */
  tcpFirst: boolean;
  ipv4First: boolean;
  /** Of the hosts' traffic. The network has both. */
  family: Family;
}

export const SUBNETS = { client: 1, loopbacks: 90, snat: 91, dnat: 92, anycast: 93, underlays: 100 };
export const HOST_MTU = 1500;

export const member = (plan: Plan, name: string) => plan.members.find((item) => item.name === name);
export const loopback = ({ place }: Member) => IPV6.address(SUBNETS.loopbacks, place);
export const linksOf = (plan: Plan) => plan.segments.flatMap(({ links }) => links);
export const serverSegment = (plan: Plan) => plan.segments.find(({ ends }) => ends[1].name === 'server');
export const bypassOf = (plan: Plan) => plan.segments.find(({ use }) => use === 'bypass');
export const isTunnelled = (plan: Plan) => plan.marking.mode !== 'inline';

export const clientAddress = ({ family }: Plan) => family.address(SUBNETS.client, 1);
export const anycastAddress = ({ family }: Plan) => family.address(SUBNETS.anycast, 1);

/** The plan for each family that its network can mark. IPv4 needs a tunnel, also beside IPv6 that is marked inline. */
export function forEachFamily(plan: Plan): Plan[] {
  const translatesInside = plan.members.some(
    ({ name, netfilter }) => netfilter === 'snat' && name !== 'first',
  );
  if (translatesInside || member(plan, 'last').role === 'bridge') return [plan];
  const marking: Marking = isTunnelled(plan) ? plan.marking : { ...plan.marking, mode: 'encap' };
  const ipv4 = { ...plan, family: IPV4, marking };
  return plan.ipv4First ? [ipv4, plan] : [plan, ipv4];
}

/** Where the client sends to reach the server alone. */
export function serviceAddress(plan: Plan): string {
  const translated = plan.members.some(({ netfilter }) => netfilter === 'dnat');
  const { address } = plan.family;
  return translated ? address(SUBNETS.dnat, 1) : address(serverSegment(plan).number, 2);
}

export function markBytes(plan: Plan): number {
  return (plan.marking.extFlags ? 24 : 16) + (isTunnelled(plan) ? 40 : 0);
}

/** The links between client and server in one direction, each with the member that sends on it. */
export function way(plan: Plan, direction: 'forth' | 'back') {
  return plan.segments
    .filter(({ use }) => use === 'both' || use === direction)
    .flatMap(({ links }) => links)
    .map(({ ends, mtu }) => ({ sender: ends[direction === 'forth' ? 0 : 1], mtu }));
}

export function pathMtu(plan: Plan, direction: 'forth' | 'back'): number {
  return Math.min(...way(plan, direction).map(({ mtu }) => mtu));
}

/** How many routers a packet passes on its way to the server. */
export function routerCount(plan: Plan): number {
  const routers = way(plan, 'forth').filter(({ sender }) => sender.role === 'router');
  return new Set(routers.map(({ sender }) => sender.place)).size;
}

const listed = (...words: unknown[]) => words.filter(Boolean).join(', ');

export function describePlan(plan: Plan): string {
  const { mode, freq, sample, extFlags, bothWays } = plan.marking;
  const members = plan.members
    .filter(({ role }) => role !== 'host')
    .map((item) => {
      const { name, role, hook, hashPolicy, rps, netfilter } = item;
      const policy = role === 'router' && `hash policy ${hashPolicy}`;
      const anycast = item === plan.fork && 'anycast multipath';
      return `${name}: ${listed(role, hook ?? 'no ioamctl', policy, rps && 'RPS', netfilter, anycast)}`;
    });
  const links = plan.segments.flatMap(({ number, use, links }) =>
    links.map(({ ends, medium, mtu, txOff, gro, markedUnderlay }) => {
      const traits = [txOff && 'tx off', gro && 'gro on', markedUnderlay && 'marked underlay'];
      const only = use !== 'both' && `${use} only`;
      return `${ends[0].name} - ${ends[1].name}: ${listed(`subnet ${number}`, medium, `MTU ${mtu}`, ...traits, only)}`;
    }),
  );
  const marking = listed(mode, `${sample} ${freq}`, `${markBytes(plan)} bytes`, bothWays && 'both ways');
  const families = forEachFamily(plan).map(({ family }) => `IPv${family.version}`);
  const order = listed(plan.tcpFirst ? 'TCP first' : 'TCP last', families.join(' and then '));
  return [...members, ...links, `marking: ${marking}, ext-flags ${extFlags}; ${order}`].join('\n');
}
