/** What a node learns from ICMPv6 errors, and what it lets their senders see. */
import {
  dex,
  dexHeader,
  hopByHop,
  icmp,
  inner,
  ipv6,
  pad,
  routerAlert,
  tcp,
  u32,
  udp,
  withHopLimit,
} from '../support/packet';
import { BEHIND, forEachHook, ROUTER, SIDES } from '../support/router';

const BACK = { from: 'east', to: 'outside' } as const;
const THROUGH = { from: 'outside', to: 'east' } as const;
const REPORTER = 'fd00:9::fe';
const END = 'fd00:9::99';
const [UNREACHABLE, TOO_BIG, TIME_EXCEEDED, PARAMETER_PROBLEM] = [1, 2, 3, 4];

const error = ([type, code, value]: number[], quote: Buffer, header = {}) =>
  ipv6(
    { src: REPORTER, dst: SIDES.outside, ...header },
    icmp(type, Buffer.concat([u32(value), quote]), code),
  );
const sized = (length: number) => udp({ payload: Buffer.alloc(length - 48, 'ioam') });

forEachHook((router) => {
  const suspended = async () => (await router().node.status()).suspensions;
  const isMarked = (dst = BEHIND.east) => router().pass(ipv6({ dst }, udp()), THROUGH).events.length === 1;
  const route = async (options = {}) => {
    await router().configure({ routes: [{ prefix: 'fd00:9::/64', ns: 123, ...options }] });
    await router().node.resume();
  };

  describe('an error that leaves by an edge', () => {
    beforeAll(() => router().configure());

    const alert = hopByHop(routerAlert, pad(2));
    describe.each([
      ['our header', [dexHeader()], []],
      ['our short header', [dexHeader({ extFlags: 0, words: [] })], []],
      ["an option after the sender's own", [hopByHop(routerAlert, pad(2), dex(), pad(4))], [alert]],
    ])('with %s in its quote', (_name, marked, own) => {
      const [quoted, original] = [marked, own].map((headers) => ipv6({}, ...headers, sized(1400)));
      const added = quoted.length - original.length;

      test.each([
        ['a hop limit', [TIME_EXCEEDED, 0, 0], 0],
        ['a closed port', [UNREACHABLE, 4, 0], 0],
        ['a narrow link', [TOO_BIG, 0, 1300], 1300],
        ['a field of the IPv6 header', [PARAMETER_PROBLEM, 0, 4], 4],
        ['a field after the mark', [PARAMETER_PROBLEM, 0, 60 + added], 60],
        ['a hop limit, with extensions', [TIME_EXCEEDED, 0, 25 << 24], (25 - added / 8) << 24],
      ])("about %s quotes the user's packet", (_what, fields, value) => {
        const { packet } = router().pass(error(fields, quoted.subarray(0, 200)), BACK);
        const wanted = error([fields[0], fields[1], value], original.subarray(0, 200 - added));
        expect(packet).toEqual(withHopLimit(wanted, -1));
      });

      test.each([
        ['the option', [PARAMETER_PROBLEM, 2, 40 + 8 * own.length + 4]],
        ['headers that are too long', [UNREACHABLE, 8, 0]],
        ['a link that has room for the packet alone', [TOO_BIG, 0, original.length]],
      ])('about %s is kept from the sender', async (_what, fields) => {
        const raised = await router().counted(() => {
          expect(router().pass(error(fields, quoted.subarray(0, 200)), BACK).packet).toBeUndefined();
        });
        expect(raised['packets.errorsAbsorbed']).toBe(1);
      });
    });

    test('that points at an unknown protocol points there again', () => {
      const { packet } = router().pass(error([PARAMETER_PROBLEM, 1, 40], ipv6({}, dexHeader(), udp())), BACK);
      expect(packet).toEqual(withHopLimit(error([PARAMETER_PROBLEM, 1, 6], ipv6({}, udp())), -1));
    });

    test('is left alone if it quotes no mark, or only the start of one', () => {
      for (const quote of [ipv6({}, alert, udp()), ipv6({}, dexHeader(), udp()).subarray(0, 56)]) {
        const original = error([TIME_EXCEEDED, 0, 0], quote);
        expect(router().pass(original, BACK).packet).toEqual(withHopLimit(original, -1));
      }
    });
  });

  test("the node's own sockets get their own packet quoted, and other nodes get the mark", async () => {
    await route();
    const [marked, own] = [[dexHeader()], []].map((headers) =>
      error([TIME_EXCEEDED, 0, 0], ipv6({ src: ROUTER }, ...headers, udp()), { dst: ROUTER }),
    );
    expect(router().pass(marked, { from: 'east' }).packet).toEqual(own);
    const passing = error([TIME_EXCEEDED, 0, 0], ipv6({}, dexHeader(), udp()), { dst: BEHIND.west });
    expect(router().pass(passing, { from: 'east', to: 'west' }).packet).toEqual(withHopLimit(passing, -1));
  });

  test('an error that blames the header suspends its destination alone, unless it comes from outside', async () => {
    await route();
    const blame = (header = {}) => error([PARAMETER_PROBLEM, 1, 6], ipv6({}, dexHeader(), udp()), header);
    router().pass(blame({ dst: BEHIND.west }), { from: 'outside', to: 'west' });
    expect(isMarked()).toBe(true);
    router().pass(blame(), BACK);
    expect(await suspended()).toMatchObject([
      { destination: BEHIND.east, cause: 'header-refused', reporter: REPORTER, icmp: { type: 4, code: 1 } },
    ]);
    expect([isMarked(), isMarked('fd00:9::3')]).toEqual([false, true]);
  });

  test.each([
    ['a hop limit that ran out', [TIME_EXCEEDED, 0, 0], REPORTER],
    ['a missing route', [UNREACHABLE, 0, 0], REPORTER],
    ["the destination's closed port", [UNREACHABLE, 4, 0], BEHIND.east],
  ])('%s suspends nothing', async (_name, fields, src) => {
    await route();
    router().pass(error(fields, ipv6({}, dexHeader(), udp()), { src }), BACK);
    expect([isMarked(), await suspended()]).toEqual([true, []]);
  });

  describe('in a tunnel', () => {
    const TUNNEL = { mode: 'encap', tundst: END, tunsrc: ROUTER };
    const toRouter = (fields: number[], quote: Buffer) =>
      error(fields, quote.subarray(0, 600), { dst: ROUTER });

    test.each([
      [UNREACHABLE, 3, 0],
      [TIME_EXCEEDED, 0, 0],
      [PARAMETER_PROBLEM, 1, 40],
    ])('an error of type %d about the outer packet suspends the whole tunnel', async (...fields) => {
      await route(TUNNEL);
      router().pass(toRouter(fields, router().pass(ipv6({}, udp()), THROUGH).packet), { from: 'east' });
      expect(await suspended()).toMatchObject([
        { destination: null, tunnelEnd: END, cause: 'tunnel-refused' },
      ]);
      expect(isMarked('fd00:9::3')).toBe(false);
    });

    test('Packet Too Big is relayed for a packet that was sent, and never for a forged one', async () => {
      await route(TUNNEL);
      const user = ipv6({}, sized(1400));
      const forged = toRouter(
        [TOO_BIG, 0, 1300],
        ipv6({ src: ROUTER, dst: END }, dexHeader(), inner(ipv6({ src: 'fd00:7::7' }, sized(1400)))),
      );
      const real = toRouter([TOO_BIG, 0, 1300], router().pass(user, THROUGH).packet);
      expect(router().pass(real, { from: 'east' }).packet).toEqual(
        error([TOO_BIG, 0, 1300], withHopLimit(user, -1).subarray(0, 600 - 64), { src: ROUTER }),
      );
      expect(router().pass(forged, { from: 'east' }).packet).toEqual(forged);
      expect((await router().node.status()).pathMtus).toMatchObject([{ destination: END, mtu: 1300 }]);
    });

    test('a packet that finds no route beyond the end has its like tried outside the tunnel', async () => {
      await route(TUNNEL);
      const syn = ipv6({}, tcp({ flags: 0x02, payload: Buffer.alloc(0) }));
      const noRoute = error([UNREACHABLE, 0, 0], syn);
      const isTunnelled = (sport: number) =>
        router().pass(ipv6({}, tcp({ sport })), THROUGH).events.length === 1;
      router().pass(syn, THROUGH);
      expect([router().pass(noRoute, BACK).packet, isTunnelled(50_001)]).toEqual([undefined, false]);
      // Outside it fails alike, so the tunnel is not the cause.
      expect([router().pass(noRoute, BACK).packet, isTunnelled(50_002)]).toEqual([
        withHopLimit(noRoute, -1),
        true,
      ]);
    });
  });
});
