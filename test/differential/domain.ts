/** Puts ioamctl on a plan's network. */
import { CONFIG_VERSION } from '../../src/node/config/types';
import { IPV6, subnet } from './family';
import type { Network } from './network';
import { isTunnelled, loopback, type Member, member, type Plan, SUBNETS, serviceAddress } from './plan';
import { deviceOn, linksAt, underlayOn, underlaySubnet } from './wiring';

const nodesOf = (plan: Plan) => plan.members.filter(({ hook }) => hook);

export async function attach({ plan, lab }: Network): Promise<void> {
  const changes = nodesOf(plan).map((node, index) => {
    const interfaces = linksAt(plan, node).flatMap((link) => [
      {
        name: deviceOn(link, node),
        // A VXLAN device has no XDP of its own.
        hook: link.medium === 'vxlan' ? 'tc' : node.hook,
        edge: link.ends.some(({ role }) => role === 'host'),
      },
      ...(link.markedUnderlay ? [{ name: underlayOn(link, node), hook: node.hook }] : []),
    ]);
    return lab.node(node.name).apply({ version: CONFIG_VERSION, node: { id: index + 1 }, interfaces });
  });
  await Promise.all(changes);
}

export async function startMarking({ plan, lab }: Network): Promise<void> {
  const { bothWays, ...options } = plan.marking;
  const [first, last] = [member(plan, 'first'), member(plan, 'last')];
  const mark = (from: Member, to: Member, prefix: string) => {
    const tunnel = isTunnelled(plan) ? { tunsrc: loopback(from), tundst: loopback(to) } : {};
    return lab.node(from.name).route.add(prefix, { ns: 0, ...options, ...tunnel });
  };
  const markUnderlays = async (from: Member, to: Member) => {
    for (const link of linksAt(plan, from))
      if (link.markedUnderlay && plan.family === IPV6)
        await mark(from, to, subnet(IPV6, underlaySubnet(plan, link)));
  };
  await mark(first, last, serviceAddress(plan));
  // A tunnel to beyond the fork would choose the server itself.
  if (plan.fork) await mark(first, plan.fork, subnet(plan.family, SUBNETS.anycast));
  await markUnderlays(first, last);
  if (!bothWays) return;
  for (const number of [SUBNETS.client, SUBNETS.snat]) await mark(last, first, subnet(plan.family, number));
  await markUnderlays(last, first);
}

/** For each node, the counters that are not zero, by names such as `packets.marked`. */
export async function readCounters({ plan, lab }: Network): Promise<Record<string, Record<string, number>>> {
  const counters = {};
  for (const { name } of nodesOf(plan)) {
    const named = Object.entries(await lab.node(name).stats()).flatMap(([group, counts]) =>
      Object.entries(counts).map(([counter, count]) => [`${group}.${counter}`, count]),
    );
    counters[name] = Object.fromEntries(
      named.filter(([counter, count]) => count && counter !== 'events.waiting'),
    );
  }
  return counters;
}
