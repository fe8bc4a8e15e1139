/** IPv4 in the tunnel, as whole packets. */
import {
  destination,
  dexHeader,
  hexBytes,
  icmp,
  icmpOfIpv4,
  inner,
  ipv4,
  ipv6,
  MORE_FRAGMENTS,
  pad,
  raw,
  tcp,
  UDP,
  u32,
  udp,
  withHopLimit,
  withIpv4Bytes,
} from '../support/packet';
import { forEachHook, ROUTER, SIDES } from '../support/router';

const THROUGH = { from: 'outside', to: 'east' } as const;
const BACK = { from: 'east', to: 'outside' } as const;
const END = SIDES.east;
const [NOT_ECT, ECT_1, ECT_0, CE] = [0, 1, 2, 3];
const EXPEDITED = 0xb8;

const sized = (length: number) => udp({ payload: Buffer.alloc(length - 28, 'ioam') });
const labelOf = (packet: Buffer) => packet.readUInt32BE() & 0xfffff;
const ending = (user: Buffer, header = {}) => ipv6({ dst: ROUTER, ...header }, dexHeader(), inner(user));

forEachHook((router) => {
  const route = (prefix = '0.0.0.0/0', options = {}) =>
    router().configure({
      routes: [{ prefix, ns: 123, mode: 'encap', tunsrc: ROUTER, tundst: END, ...options }],
    });
  const send = (packet: Buffer) => router().pass(packet, THROUGH);

  describe('marking', () => {
    beforeAll(() => route('0.0.0.0/0', { flowId: 0x11223344 }));

    test('wraps the packet at tc, with its TOS and TTL outside', () => {
      const user = ipv4({ trafficClass: EXPEDITED | ECT_0, hopLimit: 17 }, udp());
      const { packet, events, redirected, link } = send(user);
      expect(packet.subarray(64, 84)).toEqual(
        hexBytes('45 ba 0080 | 004d 4000 | 10 11 555a | 0a010001 0a090002'),
      );
      const outer = { src: ROUTER, dst: END, trafficClass: 0xba, hopLimit: 16, flowLabel: labelOf(packet) };
      expect(packet).toEqual(
        ipv6(outer, dexHeader({ words: [0x11223344, 0] }), inner(withHopLimit(user, -1))),
      );
      expect([link, redirected]).toEqual([router().leaving('east'), false]);
      expect(events).toMatchObject([
        {
          role: 'encap',
          packet: {
            src: '10.1.0.1',
            dst: '10.9.0.2',
            protocol: UDP,
            srcPort: 40000,
            dstPort: 7000,
            length: 128,
          },
        },
      ]);
    });

    test('gives each flow one label', () => {
      const labels = [
        ipv4({}, udp()),
        ipv4({ id: 9, hopLimit: 100, trafficClass: CE, fragment: 0 }, sized(500)),
        ipv4({}, udp({ sport: 40001 })),
      ].map((user) => labelOf(send(user).packet));
      expect(labels[1]).toBe(labels[0]);
      expect(new Set([0, ...labels]).size).toBe(3);
    });

    test.each([
      ['a TTL that would leave as 15', 'lowTtl', ipv4({ hopLimit: 16 }, udp())],
      ['options', 'headers', ipv4({ options: hexBytes('94 04 0000') }, udp())],
      ['multicast', 'control', ipv4({ dst: '239.1.1.1' }, udp())],
      ['broadcast', 'control', ipv4({ dst: '255.255.255.255' }, udp())],
      ['a link-local source', 'control', ipv4({ src: '169.254.1.1' }, udp())],
      ['a source that has no address yet', 'control', ipv4({ src: '0.0.0.0' }, udp())],
      ['an ICMP error', 'control', ipv4({}, icmpOfIpv4(11))],
      ['an export', 'export', ipv4({}, udp({ dport: 4739 }))],
      ['a packet that is shorter than it says', 'malformed', ipv4({}, udp()).subarray(0, 100)],
      ['a packet without room', 'noRoom', ipv4({}, sized(1437))],
      ['a fragment whose like might have no room', 'fragment', ipv4({ fragment: MORE_FRAGMENTS }, udp())],
      ['a later fragment that comes first', 'fragment', ipv4({ fragment: 1 }, raw(UDP, Buffer.alloc(8)))],
    ])('leaves alone %s', async (_name, counter, user) => {
      const raised = await router().counted(() => expect(send(user).packet).toEqual(withHopLimit(user, -1)));
      expect(raised).toEqual({ [`skipped.${counter}`]: 1 });
    });

    test("leaves alone a subnet's broadcast", () => {
      const frame = Buffer.concat([router().leaving('east', '0800').fill(0xff, 0, 6), ipv4({}, udp())]);
      expect(router().egress(frame, 'east')).toEqual({ verdict: 'pass', frame });
    });

    test('leaves alone a segment that is sent again', () => {
      const segment = ipv4({}, tcp());
      expect([send(segment), send(segment)].map(({ events }) => events.length)).toEqual([1, 0]);
    });
  });

  test.each([
    ['::/0', ipv4({}, udp())],
    ['::ffff:0:0/96', ipv4({}, udp())],
    ['0.0.0.0/0', ipv6({}, udp())],
    ['0.0.0.0/0', ipv6({ dst: '::ffff:10.9.0.2' }, udp())],
  ])('a route for %s takes nothing of the other family', async (prefix, user) => {
    await route(prefix);
    expect(send(user).packet).toEqual(withHopLimit(user, -1));
  });

  describe("a tunnel's end", () => {
    beforeAll(() => router().configure());
    const unwrapped = (packet: Buffer) => router().pass(packet, { from: 'east' }).packet;

    test.each([
      [61, 61],
      [200, 64],
    ])('gives a TTL of 64 under a hop limit of %d back as %d', (hopLimit, ttl) => {
      const { packet, link, events } = router().pass(ending(ipv4({}, udp()), { hopLimit }), BACK);
      expect(packet).toEqual(ipv4({ hopLimit: ttl - 1 }, udp()));
      expect(link).toEqual(router().leaving('outside', '0800'));
      expect(events).toMatchObject([{ role: 'decap', packet: { dst: '10.9.0.2', length: 128 } }]);
    });

    test('leaves a wrong checksum wrong', () => {
      const spoilt = (hopLimit: number) => ipv4({ hopLimit }, udp()).fill(9, 5, 6);
      expect(unwrapped(ending(spoilt(64), { hopLimit: 50 }))).toEqual(spoilt(50));
    });

    test.each([
      [NOT_ECT, [NOT_ECT, NOT_ECT, NOT_ECT, undefined]],
      [ECT_1, [ECT_1, ECT_1, ECT_1, CE]],
      [ECT_0, [ECT_0, ECT_1, ECT_0, CE]],
      [CE, [CE, CE, CE, CE]],
    ])('combines the ECN field %d with the outer one as in RFC 6040', (own, wanted) => {
      const user = (ecn: number) => ipv4({ trafficClass: EXPEDITED | ecn }, udp());
      expect(
        [NOT_ECT, ECT_1, ECT_0, CE].map((trafficClass) => unwrapped(ending(user(own), { trafficClass }))),
      ).toEqual(wanted.map((ecn) => (ecn === undefined ? undefined : user(ecn))));
    });

    test.each([
      ['another header in between', [destination(pad(6)), inner(ipv4({}, udp()))]],
      ['bytes after the packet', [inner(Buffer.concat([ipv4({}, udp()), u32(0)]))]],
      ['too short a header', [inner(withIpv4Bytes(ipv4({}, udp()), { 0: 0x44 }))]],
    ])('takes only the mark off a tunnel with %s', (_name, layers) => {
      expect(unwrapped(ipv6({ dst: ROUTER }, dexHeader(), ...layers))).toEqual(
        ipv6({ dst: ROUTER }, ...layers),
      );
    });
  });

  test("inline marking leaves other people's tunnels alone", async () => {
    await router().configure({ routes: [{ prefix: 'fd00:9::/64', ns: 123 }] });
    const theirs = ipv6({}, inner(ipv4({}, udp())));
    expect(send(theirs).packet).toEqual(withHopLimit(theirs, -1));
  });

  describe('Packet Too Big about the tunnel', () => {
    const tooBig = (mtu: number, quote: Buffer) =>
      ipv6({ src: 'fd00:9::fe', dst: ROUTER }, icmp(2, Buffer.concat([u32(mtu), quote.subarray(0, 1232)])));
    // What the node has learnt of one end outlasts its routes.
    let ends = 0;
    beforeEach(() => route('10.9.0.0/16', { tundst: `fd00:9::e:${++ends}` }));

    test.each([64 + 36, 601])(
      'that quotes %d bytes becomes "fragmentation needed" from the destination',
      (quoted) => {
        const user = ipv4({}, sized(1400));
        const { packet, link } = router().pass(tooBig(1300, send(user).packet.subarray(0, quoted)), {
          from: 'east',
        });
        const quote = withHopLimit(user, -1).subarray(0, quoted - 64);
        const header = { src: '10.9.0.2', dst: '10.1.0.1', id: 0, fragment: 0 };
        expect(packet).toEqual(ipv4(header, icmpOfIpv4(3, Buffer.concat([u32(1300), quote]), 4)));
        expect(link.toString('hex', 12)).toBe('0800');
      },
    );

    test.each([
      ['may be cut into fragments', ipv4({ fragment: 0 }, sized(1400))],
      ['fits by itself', ipv4({}, sized(1300))],
    ])('only teaches the node, if the packet %s', (_name, user) => {
      const error = tooBig(1300, send(user).packet);
      expect(router().pass(error, { from: 'east' }).packet).toEqual(error);
      expect(send(user).packet).toEqual(withHopLimit(user, -1));
    });

    test('is not relayed for a packet that the node never sent', () => {
      const outer = { src: ROUTER, dst: `fd00:9::e:${ends}` };
      const forged = tooBig(1300, ipv6(outer, dexHeader(), inner(ipv4({}, sized(1400)))));
      expect(router().pass(forged, { from: 'east' }).packet).toEqual(forged);
    });
  });
});
