import { once } from 'node:events';
import { setCoreMtu, setOffloads } from '../../src/lab/domain';
import { SOURCE, sendOnCpu, useNetwork, WIRE } from '../support/network';
import { range } from '../support/range';
import { HOOKS } from '../support/router';
import { until } from '../support/wait';

const segmentsOf = (events) => events.reduce((sum, { segments }) => sum + segments, 0);

describe.each(HOOKS)('%s', (hook) => {
  const network = useNetwork(hook);

  describe.each(['inline', 'encap', 'auto'])('%s', (mode) => {
    beforeAll(() => network.mark({ mode, traceType: 0xf80000 }));

    test('each packet arrives, and each router reports it once', async () => {
      let received: Buffer[];
      const before = await network.lab.node('r2').stats();
      const reports = await network.eventsDuring(async () => {
        received = await network.datagrams({ count: 50, intervalMs: 0 });
      });
      expect(received.map((payload) => payload.readUInt32BE()).sort((a, b) => a - b)).toEqual(range(50));
      const tunnel = mode !== 'inline';
      reports.forEach((events, index) => {
        const id = index + 1;
        expect(events.map(({ sequence }) => sequence).sort((a, b) => a - b)).toEqual(range(50));
        for (const event of events) {
          expect(event).toMatchObject({
            role: ['encap', 'transit', 'transit', 'decap'][index],
            flowId: reports[0][0].flowId,
            packet: { src: SOURCE, dst: network.sink, length: 148 },
            data: {
              nodeId: id,
              hopLimit: (tunnel ? 65 : 64) - id,
              ingressId: 10 * id + 1,
              egressId: 10 * id + 2,
            },
          });
        }
        const measured = events.filter(({ data }) => data.transitDelay > 0);
        expect(measured.length).toBeGreaterThanOrEqual(25);
      });
      const times = reports.map((events) => events.find(({ sequence }) => sequence === 9).time);
      expect(times).toEqual(times.toSorted());
      const { packets } = await network.lab.node('r2').stats();
      expect(packets.redirected - before.packets.redirected >= 45).toBe(hook === 'xdp-forward');
    });

    test('a full-size datagram goes on unmarked', async () => {
      const before = await network.lab.node('r1').stats();
      const reports = await network.eventsDuring(() => network.datagrams({ count: 5, size: 1452 }));
      expect(reports.flat()).toEqual([]);
      expect((await network.lab.node('r1').stats()).skipped.noRoom - before.skipped.noRoom).toBe(5);
    });
  });

  test('sequence numbers are right when one flow runs on every CPU', async () => {
    await network.mark({ flowId: 77 });
    const { lab, sink } = network;
    await lab.node('r1').set({ eventRateLimit: 0 });
    const send = (cpu) => once(sendOnCpu(lab, 'source', cpu, { address: sink, count: 5000 }), 'exit');
    const [events] = await network.eventsDuring(() => Promise.all([0, 1].map(send)), ['r1']);
    const sequences = events.filter(({ kind }) => kind === 'dex').map(({ sequence }) => sequence);
    expect(sequences.length).toBeGreaterThan(5000);
    expect(sequences.sort((a, b) => a - b)).toEqual(range(sequences.length));
  });

  describe.each([
    ['on', 1500],
    ['on', 1600],
    ['off', 1500],
    ['off', 1600],
  ] as const)('with offloads %s and a core MTU of %d', (offloads, mtu) => {
    beforeAll(() => {
      setOffloads(network.lab, offloads);
      setCoreMtu(network.lab, mtu);
    });

    test.each(['inline', 'encap'])('bulk TCP stays intact and is marked, %s', async (mode) => {
      await network.mark({ mode });
      let transfer: { bytes: number; port: number };
      const reports = await network.eventsDuring(async () => {
        transfer = await network.bulk();
      });
      const [first, , , last] = reports.map((events) =>
        events.filter(({ kind, packet }) => kind === 'dex' && packet.dstPort === transfer.port),
      );
      // Full-size segments that are not part of an aggregate have no room, which leaves the handshake.
      const wirePackets = transfer.bytes / 1428;
      expect(segmentsOf(first)).toBeGreaterThan(offloads === 'off' && mtu === 1500 ? 1 : wirePackets / 2);
      expect((await network.lab.node('r1').stats()).packets.tooBigSeen).toBe(0);
      expect(segmentsOf(last)).toBeLessThanOrEqual(segmentsOf(first));
      expect(segmentsOf(last)).toBeGreaterThanOrEqual(0.9 * segmentsOf(first));
    });
  });

  test.each([
    ['inline', 1000],
    ['encap', 1000],
    ['inline', 1452],
  ])('UDP GSO keeps its datagrams, %s at %d bytes', async (mode, size) => {
    setOffloads(network.lab, 'on');
    setCoreMtu(network.lab, 1500);
    // Older kernels send no UDP aggregate without it, and XDP must not lose the unfinished checksums.
    network.lab.run('source', 'ethtool -K to-r1 tx on');
    await network.mark({ mode });
    const received: Buffer[] = [];
    const receiver = network.lab.udpSocket('sink', 6000).on('message', (message) => received.push(message));
    const reports = await network.eventsDuring(async () => {
      network.lab.run('source', `${WIRE} gso ${network.sink} 6000 ${size} 20`);
      await until(() => received.length === 20);
    });
    await once(receiver.close(), 'close');
    expect(received).toEqual(range(20).map((index) => Buffer.alloc(size, index)));
    const counted = reports.map((events) =>
      segmentsOf(events.filter(({ packet }) => packet.dstPort === 6000)),
    );
    expect(counted).toEqual(Array(4).fill(size === 1452 ? 0 : 20));
  });
});
