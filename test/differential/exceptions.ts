/**
 * Every way in which marking may show, because no node can prevent it. docs/safety.md tells users the same.
 * Anything else is a fault of the datapath, and does not belong here.
 */
import { IPV4, IPV6 } from './family';
import { type Outcome, ownerOf } from './outcome';
import {
  bypassOf,
  isTunnelled,
  type Link,
  linksOf,
  type Member,
  markBytes,
  member,
  type Plan,
  routerCount,
  serviceAddress,
  way,
} from './plan';
import { isFragmented, type Probe } from './probes';

export interface Difference {
  probe: Probe;
  aspect: keyof Outcome;
  unmarked: Outcome;
  marked: Outcome;
}

type Exception = (difference: Difference) => boolean;
type Told = Outcome['told'][number];

const lacking = <T>(all: T[], some: T[]) =>
  all.filter((item) => !some.some((other) => JSON.stringify(other) === JSON.stringify(item)));
const newErrors = ({ marked, unmarked }: Difference) => lacking(marked.told, unmarked.told);
const missingErrors = ({ marked, unmarked }: Difference) => lacking(unmarked.told, marked.told);

/** Whether the difference is only that packets, or the errors that they would have drawn, are missing. */
function isLoss(difference: Difference): boolean {
  const { aspect, marked, unmarked } = difference;
  if (aspect === 'told') return newErrors(difference).length === 0;
  return (aspect === 'arrived' || aspect === 'answered') && !lacking(marked[aspect], unmarked[aspect]).length;
}

const packetSizes = ({ sizes, fragmentAt = Infinity }: Probe) =>
  sizes.map((size) => Math.min(size, fragmentAt));

const splitsFlows = ({ marking }: Plan) => marking.freq !== '1/1' && marking.sample !== 'flows';

const plainRouters = (plan: Plan, direction: 'forth' | 'back') =>
  way(plan, direction).filter(({ sender }) => sender.role === 'router' && !sender.hook);

/** Whether this router's errors for the client miss the marking node. Those about a tunnel go to that node. */
function errorsMissFirst(plan: Plan, place: number): boolean {
  return !isTunnelled(plan) && place >= bypassOf(plan)?.ends[1].place;
}

/**
 * A router discards a packet that fits its link only unmarked, if it lacks ioamctl or the mark is a tunnel. The marking node learns from the
 * Packet Too Big, so each such link costs one probe; or all of them, if the message takes another way.
 */
function narrowLink(plan: Plan, direction: 'forth' | 'back'): Exception {
  const inTunnel = way(plan, direction).filter(
    ({ sender }) => sender.role === 'router' && !['first', 'last'].includes(sender.name),
  );
  const exposed = isTunnelled(plan) ? inTunnel : plainRouters(plan, direction);
  const links = direction === 'forth' || plan.marking.bothWays ? exposed : [];
  const victims = new Map<number, Probe>();
  return (difference) => {
    const { probe, aspect } = difference;
    if (probe.kind === 'tcp' || (aspect === 'answered') !== (direction === 'back')) return false;
    return links.some(({ sender, mtu }) => {
      if (!packetSizes(probe).some((size) => size + markBytes(plan) > mtu)) return false;
      // Its sender must be told, as it is without the tunnel.
      const hasDontFragment = plan.family === IPV4 && direction === 'forth' && !probe.fragmentAt;
      if (hasDontFragment && probe.sizes.every((size) => size > mtu)) return false;
      if (direction === 'forth' && errorsMissFirst(plan, sender.place))
        return (
          isLoss(difference) || (aspect === 'told' && newErrors(difference).every((told) => told.mtu === mtu))
        );
      if (!isLoss(difference) || (victims.get(mtu) ?? probe) !== probe) return false;
      victims.set(mtu, probe);
      return true;
    });
  };
}

/** An error that leaves the domain by no edge is seen by no node, and still quotes the mark. */
function errorPastEveryEdge(plan: Plan): Exception {
  const exit = bypassOf(plan)?.ends[1];
  return ({ aspect, marked }) =>
    aspect === 'quotes' &&
    exit !== undefined &&
    !exit.hook &&
    !isTunnelled(plan) &&
    marked.quotes.every((quote) => quote === 'own' || quote === 'marked');
}

/** An aggregate, or fragments that a router has joined, may draw a Packet Too Big with a link's true MTU. TCP then has no need of later ones. */
function trueMtuForAggregate(plan: Plan): Exception {
  const isTrue = ({ host, mtu }: Told) =>
    way(plan, host === 'client' ? 'forth' : 'back').some((link) => link.mtu === mtu);
  return (difference) => {
    const { probe, aspect } = difference;
    if (aspect !== 'told' || (probe.kind !== 'tcp' && probe.kind !== 'train' && !isFragmented(probe)))
      return false;
    const missing = missingErrors(difference);
    // Marked TCP aggregates are cut shorter, and may so fit a link that they would not have.
    return (
      newErrors(difference).every(isTrue) && (probe.kind === 'tcp' ? missing.every(isTrue) : !missing.length)
    );
  };
}

/** For IPv6 a tunnel is one hop, so the routers that it passes neither count down the hop limit nor see it run out. */
function tunnelIsOneHop(plan: Plan): Exception {
  const hidden = isTunnelled(plan) && plan.family === IPV6 ? routerCount(plan) - 2 : 0;
  return ({ probe, aspect, marked, unmarked }) => {
    if (!hidden) return false;
    if (aspect === 'hopLimits' || aspect === 'quotedHopLimits') {
      const [before] = unmarked[aspect];
      return marked[aspect].every((limit) => limit >= before && limit <= before + hidden);
    }
    if (!(probe.hopLimit >= 2 && probe.hopLimit <= routerCount(plan))) return false;
    const gotFurther = marked.arrived.length ? probe.hopLimit > 2 : marked.told.length > 0;
    return (
      (aspect === 'arrived' || aspect === 'told') &&
      gotFurther &&
      marked.told.every(({ error }) => error === 'hop limit')
    );
  };
}

/** A Packet Too Big from inside a tunnel comes to the sender from the tunnel's start, and for IPv4 in the destination's name. */
function relayedByTunnel(plan: Plan): Exception {
  const by = plan.family === IPV4 ? ownerOf(plan, serviceAddress(plan)) : 'first';
  const relayed = (told: Told) => (told.error === 'too big' ? { ...told, by } : told);
  return (difference) =>
    isTunnelled(plan) &&
    difference.aspect === 'told' &&
    !lacking(newErrors(difference), difference.unmarked.told.map(relayed)).length &&
    !lacking(missingErrors(difference).map(relayed), difference.marked.told).length;
}

/** RPS, and VXLAN on a router without ioamctl, hash the marked packet. Only a cable loses that hash. */
function getsHashOfMark(plan: Plan, receiver: Member, direction: 'forth' | 'back'): boolean {
  const [from, to] = direction === 'forth' ? [0, 1] : [1, 0];
  const inward = linksOf(plan).filter(({ ends, medium }) => ends[to] === receiver && medium !== 'cable');
  return (
    (receiver.rps && receiver.name !== (direction === 'forth' ? 'first' : 'last')) ||
    inward.some(
      ({ ends, medium }) =>
        (medium === 'vxlan' && !ends[from].hook) || getsHashOfMark(plan, ends[from], direction),
    )
  );
}

/**
 * A flow that is partly marked may be split between two paths: by its tunnel, which is routed by its own
 * addresses, or by a router without ioamctl that hashes Next Header, as policies 0 and 2 do. Policy 1 takes
 * the hash that a packet has already.
 */
function splitFlow(plan: Plan): Exception {
  const splits = (['forth', 'back'] as const).some((direction) => {
    const senders = way(plan, direction).map(({ sender }) => sender);
    return senders
      .filter((sender, index) => senders.indexOf(sender) !== index)
      .some(
        (fork) =>
          isTunnelled(plan) ||
          (!fork.hook &&
            (fork.hashPolicy === 1 ? getsHashOfMark(plan, fork, direction) : fork.hashPolicy !== 3)),
      );
  });
  return ({ aspect }) => aspect === 'inOrder' && splits;
}

/**
 * GRO takes segments whose Hop-by-Hop headers differ for different flows. So one that it passes on at once, as
 * with PSH, overtakes those that it holds. Only `xdp-forward` on the node that strips comes before it, where
 * the link to the host takes redirects.
 */
function overtakenInGro(plan: Plan): Exception {
  const redirectsToHosts = (node: Member) =>
    linksOf(plan)
      .filter(({ ends }) => ends.includes(node) && ends.some(({ role }) => role === 'host'))
      .every(({ medium, gro }) => medium === 'cable' || (medium === 'veth' && gro));
  const aggregates = ({ medium, gro }: Link, receiver: Member, stripper: string) => {
    if (medium !== 'veth') return medium === 'vxlan';
    // XDP turns a veth's GRO on.
    if (receiver.hook === 'xdp-forward') return receiver.name !== stripper || !redirectsToHosts(receiver);
    return receiver.hook === 'xdp' || gro;
  };
  const meetsGro = linksOf(plan)
    .filter(({ ends }) => ends.every(({ role }) => role !== 'host'))
    .some(
      (link) =>
        aggregates(link, link.ends[1], 'last') ||
        (plan.marking.bothWays && aggregates(link, link.ends[0], 'first')),
    );
  return ({ probe, aspect }) => meetsGro && probe.kind === 'tcp' && aspect === 'inOrder';
}

/**
 * Under policy 1, an IPv4 flow after a tunnel's end goes the way of the first packet that the node has seen since it began
 * to unwrap. So marking may move a flow once, and split the one that is under way just then.
 */
function movedByFirstTunnel(plan: Plan): Exception {
  let maySplit = true;
  return ({ aspect, marked }) => {
    if (aspect !== 'servers' || plan.family !== IPV4 || plan.fork?.hashPolicy !== 1) return false;
    const isExcused = marked.servers.length === 1 || maySplit;
    maySplit &&= marked.servers.length === 1;
    return isExcused;
  };
}

/** RPS picks a CPU before any hook runs, by a hash that an inline mark or a tunnel changes. */
function splitByRps(plan: Plan): Exception {
  const isSplit = splitsFlows(plan) && plan.members.some(({ rps }) => rps);
  return ({ aspect }) => aspect === 'inOrder' && isSplit;
}

function blindFirewallOf(plan: Plan): Member | undefined {
  const passed = plan.members.filter(({ name }) => isTunnelled(plan) && name !== 'first' && name !== 'last');
  return passed.find(({ netfilter }) => netfilter === 'firewall');
}

/** A firewall that a tunnel passes sees only the replies, and drops echo replies and errors as invalid. */
function blindFirewall(plan: Plan): Exception {
  const firewall = blindFirewallOf(plan);
  const isBeyond = ({ by }: Told) => !(member(plan, by)?.place <= firewall.place);
  return (difference) =>
    firewall !== undefined &&
    difference.aspect !== 'arrived' &&
    isLoss(difference) &&
    // In the tunnel, a hop limit runs out only at its end.
    (difference.probe.hopLimit > 1 || missingErrors(difference).every(isBeyond));
}

/** Such a firewall loses track of a connection that is sampled both ways, which then gets on only by its timeouts. */
function slowedByFirewall(plan: Plan): Exception {
  const mayLoseTrack = blindFirewallOf(plan) !== undefined && plan.marking.bothWays && splitsFlows(plan);
  return ({ aspect, marked }) => mayLoseTrack && aspect === 'connection' && marked.connection === 'stalled';
}

/**
 * Linux measures an unwrapped UDP aggregate 8 bytes short. So the tunnel's end pads the header of one that is too big by
 * no more than that, and the padding shows in its fragments.
 */
function paddedTrain(plan: Plan): Exception {
  const isJustTooBig = (size: number) => way(plan, 'forth').some(({ mtu }) => size > mtu && size <= mtu + 8);
  return ({ probe, aspect, marked, unmarked }) =>
    aspect === 'headers' &&
    probe.kind === 'train' &&
    isJustTooBig(probe.sizes[0]) &&
    lacking(marked.headers, unmarked.headers).every((header) => header === 'DF false, options 000000');
}

/** An error has room for only so much, and the mark took some of it. */
function shorterQuote(plan: Plan): Exception {
  return ({ aspect, marked }) =>
    aspect === 'quotesShortBy' && marked.quotesShortBy.every((bytes) => bytes <= markBytes(plan));
}

/** Whether TCP may have had to send segments again, for which marking is rightly suspended. */
export function maySuspend(plan: Plan): boolean {
  return (
    blindFirewallOf(plan) !== undefined ||
    plainRouters(plan, 'forth').some(({ sender }) => errorsMissFirst(plan, sender.place))
  );
}

/** Takes a network's differences in the order of their probes. */
export function withoutExceptions(plan: Plan, differences: Difference[]): Difference[] {
  const exceptions = [
    errorPastEveryEdge(plan),
    trueMtuForAggregate(plan),
    tunnelIsOneHop(plan),
    relayedByTunnel(plan),
    splitFlow(plan),
    overtakenInGro(plan),
    movedByFirstTunnel(plan),
    splitByRps(plan),
    blindFirewall(plan),
    slowedByFirewall(plan),
    paddedTrain(plan),
    shorterQuote(plan),
    // Last, so that no other difference uses up the one probe that a link may cost.
    narrowLink(plan, 'forth'),
    narrowLink(plan, 'back'),
  ];
  return differences.filter((difference) => !exceptions.some((excuses) => excuses(difference)));
}
