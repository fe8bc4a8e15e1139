/** What is done for network cards. The programs and offloads are real, on a veth that is described as a card. */
import { formDomain, setCoreMtu, setOffloads } from '../../src/lab/domain';
import * as devices from '../../src/node/kernel/devices';
import { readOffloads } from '../../src/node/kernel/offloads';
import { afterTest } from '../support/cleanup';
import { useNetwork, WIRE } from '../support/network';
import { hexBytes, ipv6, udp } from '../support/packet';
import { until } from '../support/wait';

const network = useNetwork('tc', { routers: 2, fresh: true });
const { listDevices } = devices;
const MAC = '02:00:00:00:00:02';

function describeAsCard(name: string, driver: string) {
  const spy = jest
    .spyOn(devices, 'listDevices')
    .mockImplementation((netns) =>
      listDevices(netns).map((device) =>
        device.name === name ? { ...device, kind: undefined, driver } : device,
      ),
    );
  afterTest(() => spy.mockRestore());
}

function isOn(router: string, device: string, offload: string) {
  const { netns } = network.lab.node(router);
  return readOffloads(netns)
    .get(listDevices(netns).find(({ name }) => name === device).ifindex)
    .includes(offload);
}

const redirected = async () => (await network.lab.node('r1').stats()).packets.redirected;

/** Sends one frame from the source, which r1 then handles on the given CPU. */
function sendFrame({ tag = '', dport = 7000, cpu = 0 }) {
  const packet = ipv6({ dst: network.sink }, udp({ dport }));
  const frame = Buffer.concat([hexBytes(`${MAC} 020000000001 ${tag} 86dd`), packet]);
  network.lab.run('source', `taskset -c ${cpu} ${WIRE} frames to-r1`, `${frame.toString('hex')}\n`);
}

async function forwardInXdp() {
  network.lab.run('r1', `ip link set to-source address ${MAC}`);
  await formDomain(network.lab, 'xdp-forward');
  network.lab.run('r1', 'ip -6 neighbour change fd00:2::2 dev to-r2 nud permanent');
  const ports: number[] = [];
  for (const port of [7000, 7001]) network.lab.udpSocket('sink', port).on('message', () => ports.push(port));
  return ports;
}

describe('an aggregate that tc unwraps', () => {
  const TSO = 'tx-ipxip6-segmentation';

  test('is cut up before a card gets it, and arrives whole', async () => {
    const { lab } = network;
    describeAsCard('to-sink', 'ice');
    setCoreMtu(lab, 1600);
    setOffloads(lab, 'on');
    expect((await lab.node('r2').refresh()).warnings).toEqual([
      `${TSO} is turned off on to-sink if its driver allows, since the card could drop what tc unwraps`,
    ]);
    expect((await lab.node('r2').refresh()).warnings).toEqual([]);
    await network.mark({ mode: 'encap' });
    // Or the sink would join the segments again before it counts them.
    lab.run('sink', 'ethtool -K to-r2 gro off');
    const frames = () => JSON.parse(lab.run('r2', 'ip -j -s link show to-sink'))[0].stats64.tx.packets;
    const before = frames();
    const [events] = await network.eventsDuring(() => network.bulk(1), ['r2']);
    expect(Math.max(...events.map(({ segments }) => segments))).toBeGreaterThan(1);
    // What TCP sent again went unmarked, and so uncut.
    expect(frames() - before).toBeGreaterThanOrEqual(events.reduce((sum, { segments }) => sum + segments, 0));
  });

  test.each([
    ['detach', (node) => node.detach('to-r1')],
    ['another hook in the core', (node) => node.attach('to-r1', { hook: 'xdp' })],
    ['reset', (node) => node.reset()],
  ])('is no concern after %s, so the offload comes back', async (_name, change) => {
    describeAsCard('to-sink', 'ice');
    network.lab.sysctl('r2', 'ipv4/conf/to-r1/forwarding', 0);
    // Attached or not, a card can be the way out.
    await network.lab.node('r2').detach('to-sink');
    expect([isOn('r2', 'to-sink', TSO), isOn('r2', 'to-r1', TSO)]).toEqual([false, true]);
    await change(network.lab.node('r2'));
    expect(isOn('r2', 'to-sink', TSO)).toBe(true);
  });

  test('is a concern under XDP too where IPv4 is forwarded', async () => {
    describeAsCard('to-sink', 'ice');
    network.lab.sysctl('r2', 'ipv4/conf/to-r1/forwarding', 1);
    await network.lab.node('r2').attach('to-r1', { hook: 'xdp' });
    expect(isOn('r2', 'to-sink', TSO)).toBe(false);
  });

  test('leaves off what the operator had turned off', async () => {
    describeAsCard('to-sink', 'ice');
    network.lab.run('r2', `ethtool -K to-sink ${TSO} off`);
    expect((await network.lab.node('r2').refresh()).warnings).toEqual([]);
    await network.lab.node('r2').reset();
    expect(isOn('r2', 'to-sink', TSO)).toBe(false);
  });
});

test('XDP forwards from a card only while it leaves VLAN tags in the frame', async () => {
  const { lab } = network;
  describeAsCard('to-source', 'i40e');
  const ports = await forwardInXdp();
  expect(isOn('r1', 'to-source', 'rx-vlan-hw-parse')).toBe(false);
  const before = await redirected();
  sendFrame({ tag: '8100 0005', dport: 7001 });
  sendFrame({});
  await until(() => ports.length > 0);
  expect([ports, (await redirected()) - before]).toEqual([[7000], 1]);

  lab.run('r1', 'ethtool -K to-source rxvlan on');
  sendFrame({});
  await until(() => ports.length > 1);
  expect((await redirected()) - before).toBe(1);
  expect((await lab.node('r1').doctor()).findings).toContainEqual(
    expect.objectContaining({
      check: 'offloads',
      fix: expect.stringContaining('"ethtool -K to-source rx-vlan-hw-parse off"'),
    }),
  );
});

test.each([
  ['mlx5_core', [1, 0]],
  ['i40e', [1, 0]],
  ['a driver that is not known', [1, 0]],
  ['ice', [1, 1]],
])(
  'with one channel and two transmit queues, %s gets redirects from CPUs 0 and 1 as %j',
  async (driver, counts) => {
    network.lab.run('r2', 'ethtool -L to-r1 rx 2');
    network.lab.run('r1', 'ethtool -L to-r2 rx 1 tx 2');
    describeAsCard('to-r2', driver);
    const ports = await forwardInXdp();
    const seen = [];
    for (const cpu of [0, 1]) {
      const before = await redirected();
      sendFrame({ cpu });
      await until(() => ports.length === cpu + 1);
      seen.push((await redirected()) - before);
    }
    expect(seen).toEqual(counts);
  },
);
