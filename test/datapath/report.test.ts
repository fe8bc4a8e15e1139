import {
  destination,
  dex,
  dexHeader,
  hopByHop,
  inner,
  ioam,
  ipv6,
  pad,
  routerAlert,
  routing,
  trace,
  udp,
  withHopLimit,
} from '../support/packet';
import { BEHIND, forEachHook, ROUTER } from '../support/router';

const TRANSIT = { from: 'west', to: 'east' } as const;

forEachHook((router, hook) => {
  beforeAll(() => router().configure());

  test('namespaces whose IDs end in the same byte are told apart', async () => {
    const known = [7, 7 + 256, 7 + 512, 256];
    await router().configure({ namespaces: known.map((id) => ({ id, data: id })) });
    const dataOf = (ns: number) =>
      router().pass(ipv6({}, dexHeader({ ns, traceType: 0x040000 }), udp()), TRANSIT).events[0]?.data
        .namespaceData;
    const found = [...known, 7 + 768, 512].map(dataOf);
    await router().configure();
    expect(found).toEqual([...known, undefined, undefined]);
  });

  describe('transit', () => {
    test.each([
      ['option type 0x11', dexHeader(), { flowId: 0x11223344, sequence: 7 }],
      ['option type 0x31', dexHeader({ type: 0x31 }), { flowId: 0x11223344, sequence: 7 }],
      ['a flow ID alone', dexHeader({ extFlags: 0x80, words: [5] }), { flowId: 5 }],
      ['a sequence number alone', dexHeader({ extFlags: 0x40, words: [6] }), { sequence: 6 }],
      ['neither', dexHeader({ extFlags: 0, words: [] }), {}],
      [
        'unknown extension flags',
        dexHeader({ extFlags: 0xe1, words: [5, 6, 7, 8] }),
        { flowId: 5, sequence: 6 },
      ],
      [
        'an unknown flag and a sequence number',
        dexHeader({ extFlags: 0x60, words: [6, 7] }),
        { sequence: 6 },
      ],
      ['an unknown flag alone', dexHeader({ extFlags: 0x01, words: [9] }), {}],
      [
        'other options around it',
        hopByHop(routerAlert, pad(2), dex(), routerAlert),
        { flowId: 0x11223344, sequence: 7 },
      ],
      [
        'an unknown namespace before a known one',
        hopByHop(pad(2), dex({ ns: 9 }), dex({ words: [1, 2] }), dex(), pad(0)),
        { flowId: 1, sequence: 2 },
      ],
    ])('reads %s, and changes nothing', (_name, header, expected) => {
      const original = ipv6({}, header, udp());
      const { packet, events } = router().pass(original, TRANSIT);
      expect(packet).toEqual(withHopLimit(original, -1));
      expect(events).toMatchObject([
        {
          kind: 'dex',
          role: 'transit',
          namespace: 123,
          data: { hopLimit: 63, nodeId: 2, ingressId: 22, egressId: 23 },
        },
      ]);
      expect({ flowId: events[0].flowId, sequence: events[0].sequence }).toEqual(expected);
    });

    test('describes the packet inside a tunnel', () => {
      const original = ipv6(
        { src: 'fd00:a::1', dst: 'fd00:9::99' },
        dexHeader(),
        inner(ipv6({ hopLimit: 5 }, udp())),
      );
      expect(router().pass(original, TRANSIT)).toMatchObject({
        packet: withHopLimit(original, -1),
        events: [
          {
            packet: { src: 'fd00:1::1', dst: 'fd00:9::2', protocol: 17, dstPort: 7000, length: 148 },
            data: { hopLimit: 63 },
          },
        ],
      });
    });

    test('always knows namespace 0', () => {
      expect(router().pass(ipv6({}, dexHeader({ ns: 0 }), udp()), TRANSIT).events).toMatchObject([
        { namespace: 0 },
      ]);
    });

    test.each([
      ['an unknown namespace', [dexHeader({ ns: 9 })], { 'packets.unknownNamespace': 1 }],
      [
        'flags that promise more than the option holds',
        [dexHeader({ words: [1] })],
        { 'packets.malformed': 1 },
      ],
      ['an option cut short', [hopByHop(ioam(4, Buffer.alloc(2)))], { 'packets.malformed': 1 }],
      ['DEX among the destination options', [destination(pad(2), dex())], {}],
      ['a trace', [hopByHop(pad(2), trace(), pad(4))], {}],
    ])('passes %s without an event', async (_name, headers, counters) => {
      const original = ipv6({}, ...headers, udp());
      const raised = await router().counted(() => {
        expect(router().pass(original, TRANSIT)).toMatchObject({
          packet: withHopLimit(original, -1),
          events: [],
        });
      });
      expect(raised).toEqual(counters);
    });
  });

  function deliversAndStrips() {
    expect(router().pass(ipv6({ dst: ROUTER }, dexHeader(), udp()), { from: 'west' })).toMatchObject({
      packet: ipv6({ dst: ROUTER }, udp()),
      events: [{ role: 'decap', sequence: 7, data: { hopLimit: 63, ingressId: 22, egressId: null } }],
    });
  }

  test('a node with an edge reports and strips what is delivered to it', deliversAndStrips);

  describe('local delivery, on a node without an edge', () => {
    beforeAll(() => router().configure({ interfaces: [{ name: 'to-west', hook, id: 22 }] }));
    afterAll(() => router().configure());

    test('reports and strips', deliversAndStrips);

    test("reports a trace, and leaves it to the kernel's own IOAM", () => {
      const filled = trace({ filled: [0x3e000007, 0x3f000006] });
      expect(
        router().pass(ipv6({ dst: ROUTER }, hopByHop(pad(2), filled, dex()), udp()), { from: 'west' }),
      ).toMatchObject({
        packet: ipv6({ dst: ROUTER }, hopByHop(pad(2), filled, pad(4)), udp()),
        events: [
          {
            kind: 'trace',
            role: 'decap',
            traceType: '0x800000',
            hops: [
              { hopLimit: 63, nodeId: 6 },
              { hopLimit: 62, nodeId: 7 },
            ],
          },
          { kind: 'dex', role: 'decap' },
        ],
      });
    });

    test.each([
      ['of an unknown namespace', ipv6({ dst: ROUTER }, dexHeader({ ns: 9 }), udp())],
      ['with more segments to visit', ipv6({ dst: ROUTER }, dexHeader(), routing(1), udp())],
      ['that has no route', ipv6({ dst: 'fd00:bad::1' }, dexHeader(), udp())],
    ])('does not end a packet %s', (_name, original) => {
      expect(router().pass(original, { from: 'west' })).toMatchObject({ packet: original, events: [] });
    });

    test('follows the addresses of the node as they change', () => {
      const ends = () =>
        router().pass(ipv6({ dst: 'fd00:77::1' }, dexHeader(), udp()), { from: 'west' }).events.length;
      router().lab.run('router', 'ip -6 route add local fd00:77::/64 dev lo');
      expect(ends()).toBe(1);
      router().lab.run('router', 'ip -6 route del local fd00:77::/64 dev lo');
      expect(ends()).toBe(0);
    });
  });

  describe('the end of a tunnel', () => {
    const OUT = { from: 'west', to: 'outside' } as const;
    const user = (trafficClass = 0) => ipv6({ dst: BEHIND.outside, hopLimit: 20, trafficClass }, udp());
    const wrapped = (packet: Buffer, trafficClass = 0, headers = [dexHeader()]) =>
      ipv6({ dst: ROUTER, hopLimit: 61, trafficClass }, ...headers, inner(packet));

    test.each([
      ['our own', [dexHeader()]],
      ['one with more headers', [hopByHop(routerAlert, pad(2), dex(), pad(4)), destination(pad(6))]],
    ])('unwraps %s', (_name, headers) => {
      expect(router().pass(wrapped(user(), 0, headers), OUT)).toMatchObject({
        packet: withHopLimit(user(), -1),
        events: [
          {
            role: 'decap',
            packet: { dst: BEHIND.outside, length: 148 },
            data: { hopLimit: 60, egressId: 21 },
          },
        ],
      });
    });

    test('unwraps one of an unknown namespace too, or the packet would be lost', () => {
      expect(router().pass(wrapped(user(), 0, [dexHeader({ ns: 9 })]), OUT)).toMatchObject({
        packet: withHopLimit(user(), -1),
        events: [],
      });
    });

    test('leaves a tunnel without DEX to the kernel', () => {
      expect(router().pass(wrapped(user(), 0, []), { from: 'west' }).packet).toEqual(wrapped(user(), 0, []));
    });

    const [NOT, ECT1, ECT0, CE] = [0, 1, 2, 3];
    const FIGURE_4 = {
      [NOT]: [NOT, NOT, NOT, 'drop'],
      [ECT0]: [ECT0, ECT0, ECT1, CE],
      [ECT1]: [ECT1, ECT1, ECT1, CE],
      [CE]: [CE, CE, CE, CE],
    };
    test('combines ECN as in figure 4 of RFC 6040', async () => {
      const raised = await router().counted(() => {
        for (const [ecn, outcomes] of Object.entries(FIGURE_4)) {
          [NOT, ECT0, ECT1, CE].forEach((outer, column) => {
            const { packet, events } = router().pass(wrapped(user(0x40 | Number(ecn)), outer), OUT);
            const outcome = outcomes[column];
            expect(packet).toEqual(outcome === 'drop' ? undefined : withHopLimit(user(0x40 | outcome), -1));
            expect(events).toMatchObject([
              outcome === 'drop' ? { kind: 'drop', reason: 'TUNNEL_ECN' } : { kind: 'dex' },
            ]);
          });
        }
      });
      expect(raised).toMatchObject({
        'packets.ecnMismatch': 5,
        'packets.droppedByEcn': 1,
        'packets.unwrapped': 15,
      });
    });
  });

  describe('data fields', () => {
    const dataOf = (traceType: number, ns = 123) =>
      router().pass(ipv6({}, dexHeader({ traceType, ns }), udp()), TRANSIT).events[0];

    test('gives each that is asked for, and no other', async () => {
      await router().configure({
        node: { idWide: '0xfedcba98765432' },
        namespaces: [{ id: 123, data: 0xdeadbeef, wide: '0xfedcba9876543210', schema: 21 }],
        schemas: [
          { id: 20, data: 'other' },
          { id: 21, data: 'hello' },
        ],
      });
      expect(dataOf(0x040000).data).toEqual({ namespaceData: 0xdeadbeef });
      expect(dataOf(0x008000).data).toEqual({ hopLimit: 63, nodeIdWide: 0xfedcba98765432n });
      expect(dataOf(0x004000).data).toEqual({ ingressIdWide: 2_200_000, egressIdWide: 2_300_000 });
      expect(dataOf(0x002000).data).toEqual({ namespaceDataWide: 0xfedcba9876543210n });
      expect(dataOf(0x020000).data).toEqual({ queueDepth: hook === 'xdp-forward' ? null : 0 });
      expect(dataOf(0x000002).data).toEqual({ snapshot: { schemaId: 21, data: '68656c6c6f000000' } });
      expect(dataOf(0x410ffd).data).toEqual({ ingressId: 22, egressId: 23 });
    });

    test('says null for what is unavailable', async () => {
      await router().configure({ node: { id: null } });
      expect(dataOf(0x84b002).data).toEqual({
        hopLimit: 63,
        nodeId: null,
        namespaceData: null,
        nodeIdWide: null,
        namespaceDataWide: null,
        bufferOccupancy: null,
        snapshot: null,
      });
    });

    test('carries the largest snapshot', async () => {
      const hex = Buffer.from(Array.from({ length: 1020 }, (_, index) => index)).toString('hex');
      await router().configure({ namespaces: [{ id: 0, schema: 1 }], schemas: [{ id: 1, hex }] });
      expect(dataOf(0x000002, 0).data).toEqual({ snapshot: { schemaId: 1, data: hex } });
    });

    test.each([
      ['posix', 0, 1e3],
      ['ptp', 37, 1],
      ['ntp', 2_208_988_800, 1e9 / 2 ** 32],
    ])('gives %s timestamps', async (timestamp, epoch, nanosecondsPerUnit) => {
      await router().configure({ namespaces: [{ id: 123, timestamp }] });
      const before = Date.now();
      const { time, data } = dataOf(0x300000);
      expect(Date.parse(time)).toBeGreaterThanOrEqual(before - 1);
      expect(Date.parse(time)).toBeLessThanOrEqual(Date.now() + 1);
      expect(data.timestampSeconds).toBe(Math.floor(Date.parse(time) / 1000) + epoch);
      expect(Math.abs(data.timestampFraction * nanosecondsPerUnit - Number(time.slice(20, 29)))).toBeLessThan(
        Math.max(1, nanosecondsPerUnit),
      );
    });
  });

  test('the rate limit holds events back and counts them, and the packets go on', async () => {
    await router().configure({ node: { eventRateLimit: 20 } });
    const original = ipv6({}, dexHeader(), udp());
    const started = Date.now();
    const raised = await router().counted(() => {
      for (let sent = 0; sent < 300; sent++)
        expect(router().pass(original, TRANSIT).packet).toEqual(withHopLimit(original, -1));
    });
    expect(raised['events.emitted']).toBeGreaterThanOrEqual(20);
    expect(raised['events.emitted']).toBeLessThanOrEqual(21 + (20 * (Date.now() - started)) / 1000);
    expect(raised['events.emitted'] + raised['events.rateLimited']).toBe(300);
  });
});
