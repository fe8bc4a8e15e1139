import { useNetwork, WIRE } from '../support/network';
import { hexBytes, hopByHop, ipv6, pad, trace, udp } from '../support/packet';
import { HOOKS } from '../support/router';
import { until } from '../support/wait';

describe.each(HOOKS)("beside the kernel's own IOAM, under %s", (hook) => {
  const network = useNetwork(hook, { routers: 3 });

  beforeAll(async () => {
    const { lab } = network;
    await lab.node('r1').attach('to-source', { hook });
    lab.topology.routers.forEach((router, index) => {
      lab.run(router, 'ip ioam namespace add 123 data 0xabcd');
      lab.sysctl(router, 'ipv6/ioam6_id', 101 + index);
      lab.sysctl(router, `ipv6/conf/to-${index ? `r${index}` : 'source'}/ioam6_enabled`, 1);
    });
  });

  /** Sends one packet with an empty trace of node IDs and namespace data, and returns the routers' events. */
  function sendTrace(dst: string, member: string) {
    const { lab } = network;
    const mac = JSON.parse(lab.run('r1', 'ip -j link show to-source'))[0].address;
    const packet = ipv6(
      { dst },
      hopByHop(pad(2), trace({ traceType: 0x840000, nodeWords: 2, free: 8 })),
      udp(),
    );
    const received: Buffer[] = [];
    const receiver = lab.udpSocket(member, 7000).on('message', (message) => received.push(message));
    return network.eventsDuring(async () => {
      lab.run(
        'source',
        `${WIRE} frames to-r1`,
        `${Buffer.concat([hexBytes(`${mac} 020000000001 86dd`), packet]).toString('hex')}\n`,
      );
      await until(() => received.length === 1);
      receiver.close();
    });
  }

  const hops = (count: number) =>
    Array.from({ length: count }, (_, index) => ({
      hopLimit: 63 - index,
      nodeId: 101 + index,
      namespaceData: 0xabcd,
    }));

  test('a trace that kernel routers fill in is reported where it leaves the domain', async () => {
    expect(await sendTrace(network.sink, 'sink')).toMatchObject([
      [],
      [],
      [{ kind: 'trace', role: 'decap', namespace: 123, traceType: '0x840000', hops: hops(3) }],
    ]);
  });

  test('and where it is delivered, before that node has written to it', async () => {
    expect(await sendTrace(network.lab.address('r3'), 'r3')).toMatchObject([
      [],
      [],
      [{ kind: 'trace', hops: hops(2), data: { nodeId: 3, hopLimit: 61 } }],
    ]);
  });

  test('DEX under either option type passes kernel IOAM', async () => {
    for (const optionType of [0x11, 0x31]) {
      await network.mark({ optionType });
      const reports = await network.eventsDuring(() => network.datagrams({ count: 3 }));
      expect(reports.map((events) => events.length)).toEqual([3, 3, 3]);
    }
  });
});
