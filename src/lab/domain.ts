import { CONFIG_VERSION, type Hook } from '../node/config/types';
import type { Lab } from './lab';

export const LAB_NAMESPACE = 123;

/**
 * Makes the lab's routers an IOAM domain whose edges face the hosts. Router N has the ID N, and its interfaces
 * 10N+1, 10N+2 and so on in the order of their links. No packet is marked until a route is added.
 */
export async function formDomain(lab: Lab, hook: Hook): Promise<void> {
  const { hosts, routers } = lab.topology;
  await Promise.all(
    routers.map((router, index) =>
      lab.node(router).apply({
        version: CONFIG_VERSION,
        node: { name: router, id: index + 1 },
        namespaces: [{ id: LAB_NAMESPACE }],
        interfaces: lab.ports
          .filter(({ owner }) => owner === router)
          .map(({ name, peer }, position) => ({
            name,
            hook,
            edge: hosts.includes(peer),
            id: 10 * (index + 1) + position + 1,
          })),
      }),
    ),
  );
  if (hook !== 'xdp-forward') return;
  // As with real network cards, hosts must send finished checksums and be able to take redirected frames.
  for (const { owner, name } of lab.ports)
    if (hosts.includes(owner)) lab.run(owner, `ethtool -K ${name} tx off gro on`);
}

export function setCoreMtu(lab: Lab, mtu: number): void {
  const { routers } = lab.topology;
  for (const { owner, peer, name } of lab.ports) {
    if (routers.includes(owner) && routers.includes(peer)) lab.run(owner, `ip link set ${name} mtu ${mtu}`);
  }
}

/** Segmentation on sending and aggregation on receiving, on every interface. */
export function setOffloads(lab: Lab, state: 'on' | 'off'): void {
  for (const { owner, name } of lab.ports)
    lab.run(owner, `ethtool -K ${name} tso ${state} gso ${state} gro ${state}`);
}
