/** Marking takes a datagram or a flow whole, takes nothing twice, and lets nothing overtake. */
import {
  dexHeader,
  fragment,
  hopByHop,
  ipv6,
  pad,
  raw,
  routerAlert,
  tcp,
  UDP,
  udp,
  withHopLimit,
} from '../support/packet';
import { range } from '../support/range';
import { BEHIND, ethernet, forEachHook, SIDES } from '../support/router';

const THROUGH = { from: 'outside', to: 'east' } as const;
const TUNNEL = { mode: 'encap', tundst: SIDES.east };

forEachHook((router, hook) => {
  const route = async (options = {}) => {
    await router().configure({ routes: [{ prefix: 'fd00:9::/64', ns: 123, ...options }] });
    await router().node.resume();
  };
  const isMarked = (packet: Buffer, way: object = THROUGH) =>
    router()
      .pass(packet, way)
      .events.some(({ role }) => role === 'encap');

  describe('fragments', () => {
    const fragments = (id: number) => [
      ipv6({}, fragment(0, true, id), udp({ payload: Buffer.alloc(1224) })),
      ipv6({}, fragment(1232, true, id), raw(UDP, Buffer.alloc(1232))),
      ipv6({}, fragment(2464, false, id), raw(UDP, Buffer.alloc(8))),
    ];
    const markedOf = (packets: Buffer[]) => packets.filter((packet) => isMarked(packet)).length;
    const setEdgeMtu = (mtu: number) => router().lab.run('router', `ip link set to-outside mtu ${mtu}`);
    beforeAll(() => setEdgeMtu(1400));
    afterAll(() => setEdgeMtu(1500));

    test.each([{}, TUNNEL])(
      'are sampled by datagram, and selected by the ports of the first: %j',
      async (mode) => {
        await route({ ...mode, freq: '1/2', dport: 7000 });
        expect(range(4).map((id) => markedOf(fragments(id)))).toEqual([3, 0, 3, 0]);
      },
    );

    test('stay out of a tunnel if a later one comes first', async () => {
      await route(TUNNEL);
      expect(markedOf(fragments(1).reverse())).toBe(0);
    });

    test('stay out of a tunnel that might have no room for one of them', async () => {
      await route(TUNNEL);
      setEdgeMtu(1437);
      expect(await router().counted(() => markedOf(fragments(1)))).toEqual({ 'skipped.fragment': 3 });
    });
  });

  describe('a tunnel', () => {
    const packet = ipv6({}, udp());

    test('takes nothing from the core on a node with an edge', async () => {
      await route(TUNNEL);
      const raised = await router().counted(() => router().pass(packet, { from: 'west', to: 'east' }));
      expect(raised).toEqual({ 'skipped.loop': 1 });
    });

    test('on a node without one, takes no packet back where it came from', async () => {
      await router().configure({
        interfaces: ['to-outside', 'to-west', 'to-east'].map((name) => ({ name, hook })),
        routes: [{ prefix: 'fd00:9::/64', ns: 123, ...TUNNEL }],
      });
      expect(['west', 'east'].map((from) => isMarked(packet, { from, to: 'east' }))).toEqual([true, false]);
    });

    test('knows its packet that comes round by another way, and is suspended', async () => {
      await route(TUNNEL);
      expect(isMarked(packet)).toBe(true);
      expect(isMarked(withHopLimit(packet, -4), { from: 'west', to: 'east' })).toBe(false);
      expect((await router().node.status()).suspensions).toMatchObject([
        { destination: BEHIND.east, tunnelEnd: SIDES.east, cause: 'loop' },
      ]);
    });

    test('takes a twin, and is not suspended by a probe with a lower hop limit', async () => {
      await route(TUNNEL);
      expect([packet, packet, withHopLimit(packet, -50), packet].map((item) => isMarked(item))).toEqual([
        true,
        true,
        false,
        true,
      ]);
    });

    test('that samples packets leaves the handshake outside', async () => {
      await route({ ...TUNNEL, freq: '1/2' });
      const segments = [tcp({ flags: 0x02, payload: Buffer.alloc(0) }), tcp({ sequence: 2 })];
      expect(segments.map((segment) => isMarked(ipv6({}, segment)))).toEqual([false, true]);
    });
  });

  describe('sampling', () => {
    const FLOWS = 200;
    const round = () => range(FLOWS, 1).map((sport) => isMarked(ipv6({}, udp({ sport }))));
    const share = (marks: boolean[]) => marks.filter(Boolean).length / marks.length;

    test('by flows takes the same flows each time, also after a change', async () => {
      await route({ freq: '1/4', sample: 'flows' });
      const first = round();
      await route({ freq: '1/4', sample: 'flows', traceType: 'node-id' });
      expect(round()).toEqual(first);
      expect(Math.abs(share(first) - 1 / 4)).toBeLessThan(0.1);
    });

    // By chance it fails less than once in a billion runs.
    test('at random does not follow the rhythm of the flows', async () => {
      await route({ freq: '1/4', sample: 'random' });
      const rounds = range(8).map(round);
      expect(Math.abs(share(rounds.flat()) - 1 / 4)).toBeLessThan(0.075);
      expect(share(range(FLOWS).map((flow) => rounds.some((marks) => marks[flow])))).toBeGreaterThan(0.7);
    });
  });

  test('a TCP segment that is sent again goes unmarked, and so do the next few', async () => {
    await route();
    const sequences = [1, 101, 1, 201, 301, 401, 501];
    expect(sequences.map((sequence) => isMarked(ipv6({}, tcp({ sequence }))))).toEqual([
      true,
      true,
      false,
      false,
      false,
      false,
      true,
    ]);
  });

  test('a mark that was hidden from the kernel goes on with every bit that it had', async () => {
    await router().configure();
    const packet = ipv6({}, dexHeader({ type: 0x31 }), udp());
    for (const reserved of [46, 50, 55]) packet[reserved] = 0xa5;
    // With bytes after the packet, XDP leaves the frame to the kernel.
    const { frame } = router().ingress(Buffer.concat([ethernet('west'), packet, Buffer.alloc(2)]), 'west');
    expect(frame.subarray(14, -2)).toEqual(ipv6({}, udp()));
    expect(router().egress(frame, 'east', 'west').frame.subarray(14, -2)).toEqual(packet);
    expect(router().events()).toMatchObject([{ role: 'transit', data: { ingressId: 22, egressId: 23 } }]);
  });

  test('a buffer that comes again by another interface is not taken for its last packet', async () => {
    await router().configure();
    const dst = BEHIND.outside;
    const leave = (from, sequence) => {
      const arriving = Buffer.concat([
        ethernet(from),
        ipv6({ dst }, dexHeader({ words: [1, sequence] }), udp()),
      ]);
      const { verdict, frame } = router().ingress(arriving, from);
      if (verdict === 'pass') router().egress(frame, 'outside', from);
    };
    leave('west', 1);
    leave('east', 2);
    expect(router().events()).toMatchObject([
      { sequence: 1, data: { ingressId: 22, egressId: 21 } },
      { sequence: 2, data: { ingressId: 23, egressId: 21 } },
    ]);
  });

  if (hook === 'xdp-forward')
    test('marked fragments are forwarded like the rest of their flow', async () => {
      await router().configure();
      const first = ipv6({}, dexHeader(), fragment(0, true), udp());
      expect(router().pass(first, { from: 'west', to: 'east' })).toMatchObject({
        redirected: true,
        packet: withHopLimit(first, -1),
      });
    });

  if (hook === 'xdp-forward')
    test('a flow follows its packet through the kernel, and other flows do not', async () => {
      await router().configure();
      const isRedirected = (...layers) => router().pass(ipv6({}, ...layers), THROUGH).redirected;
      expect([
        isRedirected(udp()),
        isRedirected(hopByHop(routerAlert, pad(2)), udp()),
        isRedirected(udp()),
        isRedirected(udp({ sport: 1 })),
      ]).toEqual([true, false, false, true]);
    });
});
