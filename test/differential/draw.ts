/** Draws the plan for a seed. Only networks that work unmarked come out. */
import { HOOKS } from '../../src/node/config/types';
import { Dice } from '../support/dice';
import { IPV6 } from './family';
import { HOST_MTU, type Link, type Marking, type Member, type Plan, type Segment } from './plan';

/** Room for any mark, for some, for none, and less than the hosts have. */
const CORE_MTUS = [1600, 1600, 1600, 1600, 1530, 1500, 1500, 1500, 1440, 1380, 1280];
const SERVER_MTUS = [1500, 1500, 1500, 1420, 1280];

class Draft {
  readonly members: Member[] = [];
  readonly segments: Segment[] = [];
  private readonly usualHook: Member['hook'];

  constructor(readonly dice: Dice) {
    this.usualHook = dice.pick(HOOKS);
  }

  add(name: string, role: Member['role'], place: number, runsIoamctl = false): Member {
    const { dice } = this;
    const added: Member = { name, role, place };
    if (runsIoamctl) added.hook = dice.chance(0.75) ? this.usualHook : dice.pick(HOOKS);
    if (role === 'router') added.hashPolicy = dice.pick([0, 0, 1, 1, 2, 3]);
    if (role !== 'host') added.rps = dice.chance(0.15);
    this.members.push(added);
    return added;
  }

  /** With three members, the second is a bridge. */
  join(members: Member[], mtus: number[], use: Segment['use'] = 'both'): void {
    const links = mtus.map((mtu, index) => this.link([members[index], members[index + 1]], mtu));
    this.segments.push({ number: this.segments.length + 1, ends: [members[0], members.at(-1)], links, use });
  }

  private link(ends: Link['ends'], mtu: number): Link {
    const { dice } = this;
    const media: Link['medium'][] = ['veth', 'veth', 'veth', 'cable', 'cable'];
    if (ends.every(({ role }) => role === 'router')) media.push('vxlan');
    if (ends[0].role === 'router' && ends[1].name === 'server') media.push('bridge port', 'bridge port');
    const medium = dice.pick(media);
    if (medium === 'cable') return { ends, medium, mtu };
    if (medium === 'vxlan')
      return { ends, medium, mtu, markedUnderlay: ends.every(({ hook }) => hook) && dice.chance(0.5) };
    // On veth, XDP forwards nothing itself without both.
    const likelihood = this.usualHook === 'xdp-forward' ? 0.85 : 0.25;
    return { ends, medium, mtu, txOff: dice.chance(likelihood), gro: dice.chance(likelihood) };
  }
}

/** Leads from `from` to a new router, and returns that. */
function drawStretch(draft: Draft, from: Member, isLast: boolean): Member {
  const { dice } = draft;
  const shape = dice.pick(['link', 'link', 'link', 'link', 'bridge', 'multipath', 'asymmetric']);
  const place = from.place + (shape === 'link' ? 1 : 2);
  const mtus = [dice.pick(CORE_MTUS), dice.pick(CORE_MTUS)];
  const names = { link: [], bridge: [`b${place - 1}`] }[shape] ?? [`r${place - 1}a`, `r${place - 1}b`];
  const role = shape === 'bridge' ? 'bridge' : 'router';
  // Routers side by side are alike, so that it does not matter which one a flow takes.
  const attached = dice.chance(0.2);
  const between = names.map((name) => draft.add(name, role, place - 1, attached));
  const to = draft.add(isLast ? 'last' : `r${place}`, 'router', place, isLast || dice.chance(0.4));
  if (shape === 'link') draft.join([from, to], [mtus[0]]);
  // A bridge tells nobody of a frame that is too big.
  else if (shape === 'bridge') draft.join([from, between[0], to], [mtus[0], mtus[0]]);
  else
    for (const [index, router] of between.entries()) {
      const use = shape === 'multipath' ? 'both' : index ? 'back' : 'forth';
      draft.join([from, router], [mtus[0]], use);
      draft.join([router, to], [mtus[1]], use);
    }
  return to;
}

/** Returns the routers that every packet for the server passes. */
function drawPath(draft: Draft, endsInBridge: boolean): Member[] {
  const { dice } = draft;
  const [client, first] = [draft.add('client', 'host', 0), draft.add('first', 'router', 1, true)];
  draft.join([client, first], [HOST_MTU]);
  const spine = [first];
  for (let left = dice.pick([1, 2, 2, 2, 3]); left > 0; left--)
    spine.push(drawStretch(draft, spine.at(-1), left === 1 && !endsInBridge));
  const gateway = spine.at(-1);
  if (endsInBridge) {
    const bridge = draft.add('last', 'bridge', gateway.place + 1, true);
    const server = draft.add('server', 'host', gateway.place + 2);
    draft.join([gateway, bridge, server], [dice.pick([HOST_MTU, 1600]), HOST_MTU]);
  } else {
    draft.join([gateway, draft.add('server', 'host', gateway.place + 1)], [dice.pick(SERVER_MTUS)]);
  }
  return spine;
}

function drawAnycast(draft: Draft, spine: Member[]): Member | undefined {
  const fork = draft.dice.pick(spine.slice(1).filter(({ hook }) => hook));
  if (!fork) return undefined;
  let gateway = fork;
  if (fork.name !== 'last' && draft.dice.chance(0.5)) {
    gateway = draft.add('last2', 'router', fork.place + 1, true);
    draft.join([fork, gateway], [1600], 'anycast');
  }
  draft.join([gateway, draft.add('twin', 'host', gateway.place + 1)], [HOST_MTU], 'anycast');
  return fork;
}

function drawNetfilter(dice: Dice, spine: Member[], marking: Marking, seesBothWays: boolean): void {
  const translations = new Set<Member['netfilter']>();
  for (const router of spine) {
    // xdp-forward skips netfilter.
    if (router.hook === 'xdp-forward' || dice.chance(0.5)) continue;
    const choices: Member['netfilter'][] = ['conntrack'];
    if (seesBothWays) choices.push('firewall');
    // A tunnel hides its packets from the rules of the routers that it passes.
    const seesPackets = marking.mode === 'inline' || router.name === 'first' || router.name === 'last';
    if (seesBothWays && seesPackets) choices.push(router.name === 'last' ? 'dnat' : 'snat');
    router.netfilter = dice.pick(choices.filter((choice) => !translations.has(choice)));
    if (router.netfilter === 'snat') translations.add('snat');
  }
}

export function drawPlan(seed: number): Plan {
  const dice = new Dice(seed, 'network');
  const draft = new Draft(dice);
  const endsInBridge = dice.chance(0.12);
  const spine = drawPath(draft, endsInBridge);
  const fork = dice.chance(0.55) ? drawAnycast(draft, spine) : undefined;
  const bypassed = dice.chance(0.12);
  if (bypassed) draft.join([draft.members[0], dice.pick(spine.slice(1))], [HOST_MTU], 'bypass');
  const freq = dice.pick(['1/1', '1/1', '1/2', '2/3', '1/3']);
  const marking: Marking = {
    // A bridge has no address for a tunnel to end at.
    mode: endsInBridge ? 'inline' : dice.pick(['inline', 'inline', 'encap', 'auto']),
    freq,
    sample: dice.pick(['first', 'random', 'flows']),
    extFlags: dice.pick([0xc0, 0xc0, 0xc0, 0]),
    // A bypass would take marked packets out of the domain past every edge.
    bothWays: !bypassed && dice.chance(0.5),
  };
  drawNetfilter(dice, spine, marking, !bypassed);
  return {
    seed,
    members: draft.members,
    segments: draft.segments,
    marking,
    fork,
    tcpFirst: dice.chance(0.4),
    ipv4First: dice.chance(0.7),
    family: IPV6,
  };
}
