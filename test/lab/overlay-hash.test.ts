/** VXLAN shows the kernel's hash of a packet as its source port. Fair queues and bonds go by the same hash. */
import { useNetwork } from '../support/network';
import { range } from '../support/range';

const FLOWS = 4;
const network = useNetwork('tc', { routers: 3 });

/** Moves what `from` sends towards the sink onto VXLAN, and collects the source ports at `to`. */
async function overlay(from: string, to: string, subnet: number) {
  const { lab } = network;
  for (const [router, own, other] of [
    [from, 1, 2],
    [to, 2, 1],
  ] as const) {
    const ends = `local fd00:${subnet}::${own} remote fd00:${subnet}::${other}`;
    const commands = [
      `link add vx${subnet} address 02:00:00:00:00:0${own} up type vxlan id ${subnet} ${ends} dstport 4789`,
      `neighbour add fe80::${other} lladdr 02:00:00:00:00:0${other} dev vx${subnet}`,
    ];
    lab.run(router, 'ip -6 -batch -', commands.join('\n'));
    await lab.node(router).attach(`vx${subnet}`);
  }
  lab.run(from, `ip -6 route add ${network.sink} via fe80::2 dev vx${subnet}`);
  lab.run(
    to,
    'nft -f -',
    `table ip6 t { set ports { typeof udp sport; flags dynamic; }
      chain c { type filter hook input priority 0; udp dport 4789 udp length > 1000 add @ports { udp sport }; }; }`,
  );
}

const portsAt = (router: string) =>
  JSON.parse(network.lab.run(router, 'nft -j list set ip6 t ports')).nftables[1].set.elem;

beforeAll(async () => {
  await overlay('r1', 'r2', 2);
  await overlay('r2', 'r3', 3);
  // Under this policy a core interface discards the hash that veth hands on, so each node computes its own.
  await network.lab.node('r1').attach('to-source', { edge: false });
  for (const router of ['r1', 'r2']) network.lab.sysctl(router, 'ipv6/fib_multipath_hash_policy', 1);
});

test.each([
  ['inline', 1],
  ['inline', 0],
  ['encap', 1],
])('marked %s with auto_flowlabels=%d, a flow keeps its hash', async (mode, labels) => {
  const { lab } = network;
  // The routers inside a tunnel hash its outer header.
  const receivers = mode === 'inline' ? ['r2', 'r3'] : ['r2'];
  lab.sysctl('source', 'ipv6/auto_flowlabels', labels);
  lab.run('r1', `ip -6 route replace ${lab.address('r3')} via fe80::2 dev vx2`);
  for (const router of receivers) lab.run(router, 'nft flush set ip6 t ports');
  await network.mark({ mode, freq: '1/2' });
  const [events] = await network.eventsDuring(async () => {
    for (const _ of range(FLOWS)) await network.datagrams({ count: 4, size: 1000 });
  }, ['r3']);
  expect(events.length).toBe(2 * FLOWS);
  // Two flows may share a port by chance.
  for (const router of receivers) expect(portsAt(router).length).toBeLessThanOrEqual(FLOWS);
});
