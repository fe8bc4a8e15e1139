import {
  authentication,
  destination,
  dex,
  dexHeader,
  ESP,
  fragment,
  hexBytes,
  hopByHop,
  icmp,
  inner,
  ipv6,
  option,
  pad,
  raw,
  routerAlert,
  tcp,
  trace,
  UDP,
  u16,
  u32,
  udp,
  withHopLimit,
} from '../support/packet';
import { BEHIND, forEachHook, ROUTER, SIDES } from '../support/router';

const PREFIX = 'fd00:9::/64';
const THROUGH = { from: 'outside', to: 'east' } as const;
const FROM_CORE = { from: 'west', to: 'east' } as const;
const payload = (length: number) => udp({ payload: Buffer.alloc(length - 48) });

forEachHook((router, hook) => {
  let flowId = 1000;
  /** With a new flow ID each time, so that sequence numbers start again. */
  const route = (options = {}, config = {}) => {
    const fixed = (options.extFlags ?? 0xc0) & 0x80 ? { flowId: ++flowId } : {};
    return router().configure({ routes: [{ prefix: PREFIX, ns: 123, ...fixed, ...options }], ...config });
  };
  const ours = () => dex({ words: [flowId, 0] });

  describe('inline', () => {
    test('writes the header of RFC 9486, byte for byte', async () => {
      await route({ flowId: 0x11223344 });
      const { packet, events, redirected, link } = router().pass(ipv6({}, udp()), THROUGH);
      expect(packet.subarray(40, 64)).toEqual(
        hexBytes('11 02 | 01 00 | 11 12 00 04 | 00 7b 00 c0 f0 00 00 00 | 11 22 33 44 | 00 00 00 00'),
      );
      expect(packet).toEqual(ipv6({ hopLimit: 63 }, dexHeader({ words: [0x11223344, 0] }), udp()));
      expect(redirected).toBe(hook === 'xdp-forward');
      expect(link).toEqual(router().leaving('east'));
      expect(events).toEqual([
        {
          kind: 'dex',
          role: 'encap',
          time: expect.stringMatching(/^\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{9}Z$/),
          namespace: 123,
          traceType: '0xf00000',
          flowId: 0x11223344,
          sequence: 0,
          segments: 1,
          packet: {
            src: 'fd00:1::1',
            dst: 'fd00:9::2',
            protocol: 17,
            srcPort: 40000,
            dstPort: 7000,
            length: 148,
          },
          data: {
            hopLimit: 63,
            nodeId: 2,
            ingressId: 21,
            egressId: 23,
            timestampSeconds: expect.any(Number),
            timestampFraction: expect.any(Number),
          },
        },
      ]);
    });

    test.each([0x00, 0x40, 0x80, 0xc0])(
      'extension flags %d, alone and after Router Alert',
      async (extFlags) => {
        await route({ extFlags, optionType: 0x31 });
        const user = udp({ sport: 100 + extFlags });
        const fields = (sequence: number) => ({
          type: 0x31,
          extFlags,
          words: [...(extFlags & 0x80 ? [flowId] : []), ...(extFlags & 0x40 ? [sequence] : [])],
        });
        const first = router().pass(ipv6({}, user), THROUGH);
        expect(first.packet).toEqual(ipv6({ hopLimit: 63 }, dexHeader(fields(0)), user));
        expect(['flowId' in first.events[0], 'sequence' in first.events[0]]).toEqual([
          (extFlags & 0x80) !== 0,
          (extFlags & 0x40) !== 0,
        ]);

        const original = ipv6({}, hopByHop(routerAlert, pad(2)), user);
        const added = dex(fields(1));
        const second = router().pass(original, THROUGH);
        expect(second.packet).toEqual(
          ipv6({ hopLimit: 63 }, hopByHop(routerAlert, pad(2), added, pad(added.length % 8)), user),
        );
        expect(router().pass(second.packet, { to: 'outside' }).packet).toEqual(withHopLimit(original, -1));
      },
    );

    test.each([
      ['TCP', [tcp()]],
      ['an echo request', [icmp(128)]],
      ['ESP', [raw(ESP, Buffer.alloc(40, 1))]],
      ['destination options', [destination(pad(6)), udp()]],
      ['a first fragment', [fragment(0, true), udp()]],
      ['a later fragment', [fragment(1232, false), raw(UDP, Buffer.alloc(64))]],
      ['the largest packet that has room', [payload(1476)]],
    ])('marks %s', async (_name, layers) => {
      await route();
      const { packet, events } = router().pass(ipv6({}, ...layers), THROUGH);
      expect(packet).toEqual(ipv6({ hopLimit: 63 }, hopByHop(pad(2), ours()), ...layers));
      expect(events.map((event) => event.packet.length)).toEqual([ipv6({}, ...layers).length]);
    });

    test('adds DEX beside a pre-allocated trace', async () => {
      await route();
      expect(router().pass(ipv6({}, hopByHop(pad(2), trace(), pad(4)), udp()), FROM_CORE).packet).toEqual(
        ipv6({ hopLimit: 63 }, hopByHop(pad(2), trace(), pad(4), ours(), pad(4)), udp()),
      );
    });

    test("the node's own packet keeps its hop limit, and has no ingress interface", async () => {
      await route();
      const { packet, events } = router().pass(ipv6({}, udp()), { to: 'east' });
      expect(packet).toEqual(ipv6({}, hopByHop(pad(2), ours()), udp()));
      expect(events).toMatchObject([
        { role: 'encap', data: { hopLimit: 64, ingressId: null, egressId: 23 } },
      ]);
    });
  });

  describe('leaves unmarked, and counts', () => {
    const ipfix = Buffer.concat([u16(10), u16(20), Buffer.alloc(16)]);
    test.each([
      ['a full-size datagram', 'noRoom', ipv6({}, payload(1500))],
      ['one byte too many', 'noRoom', ipv6({}, payload(1477))],
      [
        'a full-size TCP segment that is no aggregate',
        'noRoom',
        ipv6({}, tcp({ payload: Buffer.alloc(1440) })),
      ],
      ['a neighbour solicitation', 'control', ipv6({}, icmp(135))],
      ['an MLD report', 'control', ipv6({}, hopByHop(routerAlert, pad(2)), icmp(143))],
      ['an ICMP error', 'control', ipv6({}, icmp(1))],
      ['a link-local source', 'control', ipv6({ src: 'fe80::1' }, udp())],
      ['multicast', 'control', ipv6({ dst: 'ff0e::1' }, udp())],
      ['a link-local destination', 'control', ipv6({ dst: 'fe80::1' }, udp())],
      ['IPFIX on its port', 'export', ipv6({}, tcp({ dport: 4739 }))],
      ["a collector's answer", 'export', ipv6({}, tcp({ sport: 4740 }))],
      ['IPFIX over UDP on any port', 'export', ipv6({}, udp({ payload: ipfix }))],
      ['a port named as an export port', 'export', ipv6({}, tcp({ dport: 2055 }))],
      ['a packet with AH', 'headers', ipv6({}, authentication(), udp())],
      ["someone else's tunnel", 'headers', ipv6({}, inner(ipv6({}, udp())))],
      [
        'as many options as Linux takes',
        'headers',
        ipv6({}, hopByHop(...Array(8).fill(option(0x1e, Buffer.alloc(0))), pad(6)), udp()),
      ],
      ['a length that lies', 'malformed', ipv6({}, udp()).subarray(0, 100)],
    ])('%s', async (_name, reason, original) => {
      await route({ prefix: '::/0' }, { node: { exportPorts: [2055] } });
      const raised = await router().counted(() => {
        expect(router().pass(original, THROUGH)).toMatchObject({
          packet: withHopLimit(original, -1),
          events: [],
        });
      });
      // The router's own MLD reports are control messages too.
      if (reason !== 'control') delete raised['skipped.control'];
      expect(raised).toEqual({ [`skipped.${reason}`]: reason === 'control' ? expect.any(Number) : 1 });
    });

    test('one too big for a link further on, which only a message about a marked packet teaches', async () => {
      await route({ prefix: '::/0' });
      const isMarkedAfter = (dst: string, ...headers) => {
        const quoted = ipv6({ dst }, ...headers, udp());
        router().pass(ipv6({ dst: ROUTER }, icmp(2, Buffer.concat([u32(1300), quoted]))), { from: 'east' });
        return router().pass(ipv6({ dst }, payload(1300)), THROUGH).events.length === 1;
      };
      expect([
        isMarkedAfter('fd00:9::a1', hopByHop(routerAlert, pad(2))),
        isMarkedAfter('fd00:9::a2', dexHeader()),
        isMarkedAfter('fd00:9::a3', hopByHop(routerAlert, pad(2), dex(), pad(4))),
        isMarkedAfter('fd00:9::a4', hopByHop(routerAlert, pad(2), dex({ extFlags: 0, words: [] }), pad(4))),
      ]).toEqual([true, false, false, false]);
    });

    test('a packet that carries DEX', async () => {
      await route();
      const original = ipv6({}, dexHeader(), udp());
      const raised = await router().counted(() => {
        expect(router().pass(original, FROM_CORE)).toMatchObject({
          packet: withHopLimit(original, -1),
          events: [{ role: 'transit' }],
        });
      });
      expect(raised).toEqual({ 'events.emitted': 1, 'skipped.alreadyMarked': 1 });
    });

    test('nothing that leaves by an edge', async () => {
      await route({ prefix: '::/0' });
      const original = ipv6({ dst: BEHIND.outside }, udp());
      expect(router().pass(original, { from: 'west', to: 'outside' })).toMatchObject({
        packet: withHopLimit(original, -1),
        events: [],
      });
    });
  });

  describe('tunnel', () => {
    const TUNNEL = { mode: 'encap', tundst: 'fd00:9::99' };
    const labelOf = (packet: Buffer) => packet.readUInt32BE(0) & 0xfffff;

    test('has its own hop limit and label, and copies the traffic class', async () => {
      await route(TUNNEL);
      const original = ipv6({ hopLimit: 9, trafficClass: 0xb9, flowLabel: 5 }, udp());
      const { packet, events } = router().pass(original, THROUGH);
      const outer = {
        src: 'fd00:3::2',
        dst: 'fd00:9::99',
        hopLimit: 64,
        trafficClass: 0xb9,
        flowLabel: labelOf(packet),
      };
      expect(packet).toEqual(ipv6(outer, hopByHop(pad(2), ours()), inner(withHopLimit(original, -1))));
      expect(events).toMatchObject([
        { role: 'encap', packet: { dst: 'fd00:9::2', length: 148 }, data: { hopLimit: 64, egressId: 23 } },
      ]);
    });

    test('gives a flow one label, and flows different ones', async () => {
      await route({ ...TUNNEL, tunsrc: 'fd00:1::2' });
      const outers = [1, 1, 2, 3, 4].map((sport) => router().pass(ipv6({}, udp({ sport })), THROUGH).packet);
      const labels = outers.map(labelOf);
      expect(labels[0]).toBe(labels[1]);
      expect(new Set([0, ...labels]).size).toBe(5);
      expect(outers[0].subarray(8, 24)).toEqual(hexBytes('fd00 0001 0000 0000 0000 0000 0000 0002'));
    });

    test('follows the route to its end', async () => {
      await route({ ...TUNNEL, tundst: BEHIND.west });
      expect(router().pass(ipv6({}, udp()), THROUGH)).toMatchObject({
        verdict: 'redirect',
        events: [{ data: { egressId: 22 } }],
      });
    });

    test.each([1, 255])(
      "leaves out the node's own packet with a hop limit of %d, unless it is for the end",
      async (hopLimit) => {
        await route({ prefix: '::/0', mode: 'encap', tundst: SIDES.east });
        const lengthOf = (dst: string) =>
          router().pass(ipv6({ dst, hopLimit }, udp()), { to: 'east' }).packet.length;
        expect([lengthOf(BEHIND.east), lengthOf(SIDES.east)]).toEqual([148, 212]);
      },
    );

    test('does not take a packet that has just left one', async () => {
      await route({ mode: 'encap', tundst: SIDES.east });
      const user = ipv6({}, udp());
      expect(router().pass(ipv6({ dst: ROUTER }, dexHeader(), inner(user)), FROM_CORE)).toMatchObject({
        packet: withHopLimit(user, -1),
        events: [{ role: 'decap' }],
      });
      expect(router().pass(user, THROUGH).events).toMatchObject([{ role: 'encap' }]);
    });

    test('auto tunnels forwarded packets only', async () => {
      await route({ ...TUNNEL, mode: 'auto' });
      expect(router().pass(ipv6({}, udp()), THROUGH).packet.length).toBe(148 + 64);
      expect(router().pass(ipv6({}, udp()), { to: 'east' }).packet.length).toBe(148 + 24);
    });

    test.each([
      ['an end that has no route', 'noTunnelRoute', { tundst: 'fd00:bad::1', tunsrc: 'fd00:3::2' }, [udp()]],
      ['an end outside the domain', 'noTunnelRoute', { tundst: SIDES.outside }, [udp()]],
      ['no room', 'noRoom', {}, [payload(1437)]],
      [
        'an encapsulation limit',
        'headers',
        {},
        [destination(option(4, Buffer.from([0])), pad(3)), inner(ipv6({}, udp()))],
      ],
    ])('is not used with %s', async (_name, reason, options, layers) => {
      await route({ ...TUNNEL, ...options });
      const raised = await router().counted(() => {
        expect(router().pass(ipv6({}, ...layers), THROUGH).packet).toEqual(ipv6({ hopLimit: 63 }, ...layers));
      });
      expect(raised).toEqual({ [`skipped.${reason}`]: 1 });
    });
  });

  describe('choice', () => {
    const flowOf = (header, layer = udp()) => router().pass(ipv6(header, layer), THROUGH).events[0]?.flowId;

    test('the longest prefix wins, and a selector that does not match falls to the next route', async () => {
      const routes = [
        { prefix: 'fd00::/16' },
        { prefix: PREFIX, protocol: 'udp' },
        { prefix: PREFIX, protocol: 'udp', dport: 53 },
        { prefix: 'fd00:9::10/124', from: 'fd00:1::/112', sport: 5 },
        { prefix: 'fd00:9::1f' },
        { prefix: 'fd00:9::20', dev: 'to-west' },
        { prefix: 'fd00:9::21', dev: 'to-east' },
      ];
      await router().configure({ routes: routes.map((item, index) => ({ ...item, ns: 0, flowId: index })) });
      expect([
        flowOf({}, tcp({ sport: 1 })),
        flowOf({}),
        flowOf({}, udp({ dport: 53 })),
        flowOf({ dst: 'fd00:9::10' }, udp({ sport: 5 })),
        flowOf({ dst: 'fd00:9::1f' }, udp({ sport: 5 })),
        flowOf({ dst: 'fd00:9::10', src: 'fd00:1::1:0' }, udp({ sport: 5 })),
        flowOf({ dst: 'fd00:9::f' }, udp({ sport: 5 })),
        flowOf({ dst: 'fd00:9::20' }),
        flowOf({ dst: 'fd00:9::21' }),
      ]).toEqual([0, 1, 2, 3, 4, 1, 1, 1, 6]);
    });

    test('finds each of 10,000 routes, and none between them', async () => {
      const dstOf = (index: number) => `fd00:9::${index.toString(16)}:0`;
      await router().configure({
        routes: Array.from({ length: 10_000 }, (_, index) => ({
          prefix: `${dstOf(2 * index)}/112`,
          ns: 0,
          flowId: index,
        })),
      });
      for (const index of [0, 1, 4999, 5000, 8191, 8192, 9999]) {
        expect([flowOf({ dst: dstOf(2 * index) }), flowOf({ dst: dstOf(2 * index + 1) })]).toEqual([
          index,
          undefined,
        ]);
      }
    });

    test('marks K of every N, and numbers only those', async () => {
      await route({ freq: '2/5' });
      let sequences: (number | undefined)[];
      const raised = await router().counted(() => {
        sequences = Array.from(
          { length: 10 },
          () => router().pass(ipv6({}, udp()), THROUGH).events[0]?.sequence,
        );
      });
      expect(sequences).toEqual([
        0,
        1,
        undefined,
        undefined,
        undefined,
        2,
        3,
        undefined,
        undefined,
        undefined,
      ]);
      expect(raised).toEqual({ 'events.emitted': 4, 'packets.marked': 4, 'skipped.notSampled': 6 });
    });

    test('each flow has an ID and a sequence of its own, which outlast a change', async () => {
      await router().apply({ routes: [{ prefix: PREFIX, ns: 123 }] });
      const send = (sport: number) => router().pass(ipv6({}, udp({ sport })), THROUGH).events[0];
      const events = [send(9001), send(9002), send(9001)];
      await router().apply({ routes: [{ prefix: PREFIX, ns: 123, traceType: 'node-id' }] });
      events.push(send(9001));
      expect(events.map(({ sequence }) => sequence)).toEqual([0, 0, 1, 2]);
      expect(events.map((event) => event.flowId === events[0].flowId)).toEqual([true, false, true, true]);
      expect(await router().node.flows()).toContainEqual({
        namespace: 123,
        flowId: events[0].flowId,
        src: 'fd00:1::1',
        dst: 'fd00:9::2',
        protocol: 17,
        srcPort: 9001,
        dstPort: 7000,
        packets: 3,
        lastSeen: events[3].time,
      });
    });
  });
});
