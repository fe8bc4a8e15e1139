import { setCoreMtu } from '../../src/lab/domain';
import { useNetwork } from '../support/network';
import { HOOKS } from '../support/router';
import { until } from '../support/wait';

describe.each(HOOKS)('%s', (hook) => {
  const network = useNetwork(hook, { fresh: true });
  const packetsOf = async (router: string) => (await network.lab.node(router).stats()).packets;

  function narrowTheMiddle() {
    network.lab.run('r2', 'ip link set to-r3 mtu 1400');
    network.lab.run('r3', 'ip link set to-r2 mtu 1400');
  }

  test('a full-size packet crosses a core with headroom, and fits the edge again', async () => {
    setCoreMtu(network.lab, 1600);
    await network.mark();
    const reports = await network.eventsDuring(() => network.datagrams({ count: 3, size: 1452 }));
    expect(reports.map((events) => events.length)).toEqual([3, 3, 3, 3]);
    expect(reports[3][0]).toMatchObject({ kind: 'dex', role: 'decap', data: { egressId: 42 } });
  });

  test('an inline mark that does not fit a narrow link is stripped, and the packet arrives', async () => {
    narrowTheMiddle();
    await network.mark();
    const reports = await network.eventsDuring(() => network.datagrams({ count: 3, size: 1352 }));
    expect(reports.map((events) => events.map(({ role }) => role).join())).toEqual([
      'encap,encap,encap',
      'decap,decap,decap',
      '',
      '',
    ]);
    expect((await packetsOf('r2')).strippedToFit).toBe(3);
    await network.bulk(1);
  });

  test("a packet that fits its route's MTU only without the mark is not lost", async () => {
    network.lab.run('r4', `ip -6 route add ${network.sink} dev to-sink mtu lock 1400`);
    await network.mark();
    await network.datagrams({ count: 3, size: 1352 });
    expect((await packetsOf('r4')).tooBigSeen).toBe(0);
  });

  test("a tunnel's Packet Too Big reaches the sender only if the packet is too big by itself", async () => {
    const { lab, sink } = network;
    const sendersRoute = () => lab.run('source', `ip -6 route get ${sink}`);
    // Linux heeds the message only while the socket is open.
    const send = (size: number) => lab.udpSocket('source').send(Buffer.alloc(size), 6000, sink, () => {});
    narrowTheMiddle();
    await network.mark({ mode: 'encap' });
    send(1352);
    await until(async () => (await packetsOf('r1')).tooBigSeen);
    await network.datagrams({ count: 3, size: 1352 });
    expect(sendersRoute()).not.toContain('mtu');

    await lab.node('r1').resume();
    send(1380);
    await until(() => / mtu 1400 /.test(sendersRoute()));
    expect((await packetsOf('r1')).tooBigSeen).toBe(2);
    await network.bulk(1);
  });

  if (hook !== 'xdp-forward') return;

  test.each(['fwd', 'out'])('an IPsec policy for %s still applies', (direction) => {
    const ping = () => network.lab.run('source', `ping -c 2 -i 0.05 -W 0.2 ${network.sink}`);
    network.lab.run(
      'r2',
      `ip xfrm policy add dir ${direction} src fd00:1::/64 dst ${network.sink} action block`,
    );
    expect(ping).toThrow(' 0 received');
  });

  test('a stale neighbour is probed', async () => {
    const { lab } = network;
    lab.run('r2', 'ip -6 neighbour change fd00:3::2 dev to-r3 nud stale');
    await network.datagrams({ count: 5, intervalMs: 20 });
    expect(lab.run('r2', 'ip -6 neighbour show fd00:3::2')).not.toContain('STALE');
  });

  test('a device that stops taking redirects is no black hole', async () => {
    const redirectedOf = async () => {
      const before = await packetsOf('r4');
      await network.datagrams({ count: 10 });
      return (await packetsOf('r4')).redirected - before.redirected;
    };
    expect(await redirectedOf()).toBeGreaterThan(5);
    network.lab.run('sink', 'ethtool -K to-r4 gro off');
    expect(await redirectedOf()).toBe(0);
  });
});
