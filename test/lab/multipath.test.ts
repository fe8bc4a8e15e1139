/** Under hash policy 1 the kernel would route by whatever hash a packet brings. */
import { once } from 'node:events';
import { formDomain } from '../../src/lab/domain';
import { Lab } from '../../src/lab/lab';
import { awaitPath } from '../../src/lab/traffic';
import { ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { WIRE } from '../support/network';
import { hexBytes, ipv6, udp } from '../support/packet';
import { range } from '../support/range';
import { HOOKS } from '../support/router';
import { until } from '../support/wait';

const PORTS = range(32).map((index) => 20_000 + index);
const MAC = '02:00:00:00:00:02';

describe.each([...HOOKS.map((hook) => [hook, '']), ['xdp', 'tcx']])('%s, without [%s]', (hook, without) => {
  const usual = process.env.IOAMCTL_WITHOUT ?? '';
  let lab: Lab;
  let received = 0;

  beforeAll(async () => {
    process.env.IOAMCTL_WITHOUT = `${usual},${without}`;
    lab = await Lab.create({
      hosts: ['source', 'sink'],
      routers: ['first', 'fork', 'left', 'right', 'last'],
      links: [
        ['source', 'first'],
        ['first', 'fork'],
        ['fork', 'left'],
        ['fork', 'right'],
        ['left', 'last'],
        ['right', 'last'],
        ['last', 'sink'],
      ],
    });
    lab.run('first', `ip link set to-source address ${MAC}`);
    await formDomain(lab, hook);
    lab.sysctl('fork', 'ipv6/fib_multipath_hash_policy', 1);
    await awaitPath(lab, 'source', 'sink');
    await lab.node('first').route.add(lab.address('sink'), { ns: 123 });
    lab.udpSocket('sink', 7000).on('message', () => received++);
  });
  afterAll(() => {
    process.env.IOAMCTL_WITHOUT = usual;
    return lab?.close();
  });

  /** A connected socket draws a hash of its own, which veth hands on as a card would its RSS hash. */
  async function sendWithHashes() {
    for (const port of PORTS) {
      const socket = lab.udpSocket('source', port);
      await new Promise((resolve) => socket.connect(7000, lab.address('sink'), resolve));
      await new Promise((resolve) => socket.send('hashed', resolve));
      await once(socket.close(), 'close');
    }
  }

  function sendWithoutHashes() {
    const frames = PORTS.map((sport) =>
      Buffer.concat([
        hexBytes(`${MAC} 020000000001 86dd`),
        ipv6({ dst: lab.address('sink') }, udp({ sport })),
      ]),
    );
    lab.run(
      'source',
      `${WIRE} frames to-first`,
      frames.map((frame) => `${frame.toString('hex')}\n`).join(''),
    );
  }

  /** Each flow's way out of the fork. */
  async function waysOf(send: () => unknown) {
    const reader = await lab.node('fork').openReader({});
    const expected = received + PORTS.length;
    await send();
    await until(() => received === expected);
    const events = [...reader.read()];
    reader.close();
    return Object.fromEntries(events.map(({ packet, data }) => [packet.srcPort, data.egressId]));
  }

  test('a flow keeps its path whatever hash its packets bring, and whether XDP or the kernel forwards them', async () => {
    const ways = await waysOf(sendWithoutHashes);
    expect([Object.keys(ways).length, new Set(Object.values(ways)).size]).toEqual([PORTS.length, 2]);
    // XDP leaves a packet with an unfinished checksum to the kernel.
    for (const offload of ['on', 'off']) {
      lab.run('source', `ethtool -K to-first tx ${offload}`);
      expect(await waysOf(sendWithHashes)).toEqual(ways);
    }
  });

  if (hook !== 'xdp-forward') {
    test('an upgrade from the first release moves no flow, and says how to finish it', async () => {
      const fork = lab.node('fork');
      const warnings = async () => (await fork.status()).warnings;
      // Unlike a connected socket's, the hash of these stays the same.
      const sockets = PORTS.map((port) => lab.udpSocket('source', port));
      const send = async () => {
        for (const socket of sockets)
          await new Promise((resolve) => socket.send('hashed', 7000, lab.address('sink'), resolve));
      };
      const own = await waysOf(send);
      await ioamctlAsync(`refresh --netns ${lab.netns('fork')}`, { cli: RELEASED_CLI });
      const released = await waysOf(send);
      expect(released).not.toEqual(own);

      await fork.refresh();
      expect(await waysOf(send)).toEqual(released);
      expect(await warnings()).toEqual([expect.stringContaining('an earlier release attached to-first, ')]);
      const config = await fork.config();
      await fork.detach(config.interfaces.map(({ name }) => name));
      await fork.apply(config);
      expect([await waysOf(send), await warnings()]).toEqual([own, []]);
    });
  }

  // Marked and unmarked packets take turns, and XDP leaves those with an unfinished checksum to the kernel.
  test.each([
    [0, 'show', true],
    [1, 'add dport 9 table 9', true],
    [0, 'show', false],
    [2, 'del dport 9 table 9', false],
    [3, 'show', false],
  ])(
    'under policy %d, after "ip rule %s", a flow has one path, marked or not',
    async (policy, rule, redirects) => {
      const fork = lab.node('fork');
      lab.sysctl('fork', 'ipv6/fib_multipath_hash_policy', policy);
      lab.sysctl('fork', 'ipv6/fib_multipath_hash_fields', 0x37);
      lab.run('fork', `ip -6 rule ${rule}`);
      await lab.node('first').route.replace(lab.address('sink'), { ns: 123, freq: '1/2' });
      await lab.node('last').attach('to-sink', { edge: true });
      lab.run(
        'last',
        'nft -f -',
        `flush ruleset
      table ip6 t { set ways { typeof udp sport . iifname; flags dynamic; }
        chain c { type filter hook forward priority 0; udp dport 7000 add @ways { udp sport . iifname }; }; }`,
      );
      const before = (await fork.stats()).packets.redirected;
      const sockets = PORTS.map(() => lab.udpSocket('source'));
      for (const offload of ['off', 'on']) {
        const expected = received + 2 * sockets.length;
        lab.run('source', `ethtool -K to-first tx ${offload}`);
        for (const socket of sockets.flatMap((item) => [item, item]))
          await new Promise((resolve) => socket.send('x', 7000, lab.address('sink'), resolve));
        await until(() => received === expected);
      }
      const ways = lab.run('last', 'nft list set ip6 t ways').match(/to-(left|right)/g);
      expect([ways.length, new Set(ways).size]).toEqual([sockets.length, 2]);
      const redirected = (await fork.stats()).packets.redirected - before;
      expect(redirected > sockets.length).toBe(hook === 'xdp-forward' && redirects);
    },
  );
});
