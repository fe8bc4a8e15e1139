/** Generated packets that a test run of a tc program cannot carry, through real devices and against the model. */
import fc from 'fast-check';
import { ipv4Of } from '../support/ipv4';
import { ipv6, isIpv4, JUMBO_MTU, TCP, UDP, udp, withHopLimit } from '../support/packet';
import { BEHIND, createRouter, type Router, SIDES, stayOnThisCpu } from '../support/router';
import { createTap, type Tap } from '../support/tap';
import { type Aggregate, aggregates, bigTcp, segmentsOf, wholeOf } from './model/aggregates';
import { choicesIn, compare, holdsUntil, PACKETS, routes, TIME_LIMIT_MS } from './model/check';
import { dissect, isIpv6 } from './model/dissect';
import { dissectIpv4, hasIpv4Header } from './model/ipv4';
import { damage, damaged, jumboPacket, soundPacket } from './model/packets';
import { arrive, leave, onward } from './model/router';

const PLAIN = ipv6({}, udp());

describe.each(['tun', 'tap'] as const)('%s', (mode) => {
  let router: Router;
  let devices: { outside: Tap; east: Tap };
  let release: () => void;
  const run = (command: string, ...lines: string[]) => router.lab.run('router', command, lines.join('\n'));
  const dropAt = (...hooks: string[]) =>
    run(
      'nft -f -',
      'flush ruleset',
      'add table inet test',
      ...hooks.map(
        (hook) => `add chain inet test ${hook} { type filter hook ${hook} priority 0; policy drop; }`,
      ),
    );

  beforeAll(async () => {
    router = await createRouter('tc', JUMBO_MTU);
    release = stayOnThisCpu();
    dropAt('output');
    devices = {
      outside: createTap(router.lab, 'router', mode, 'edge'),
      east: createTap(router.lab, 'router', mode, 'core'),
    };
    run(
      'ip -batch -',
      `route replace ${ipv4Of(BEHIND.outside)} dev edge`,
      'route replace 0.0.0.0/0 dev core',
      `route replace ${BEHIND.outside}/64 dev edge`,
      `route replace ${BEHIND.east}/64 dev core`,
      `route replace ${SIDES.east}/128 dev core`,
    );
    for (const name of ['edge', 'core']) router.lab.sysctl('router', `ipv4/conf/${name}/rp_filter`, 0);
    await router.configure({ routes, interfaces: [{ name: 'edge', edge: true }, { name: 'core' }] });
  });

  afterAll(() => {
    release?.();
    return router?.close();
  });

  function holds<T>(count: number, inputs: fc.Arbitrary<T>, check: (input: T) => void) {
    let done = 0;
    return holdsUntil(
      () => done >= count,
      Number(mode === 'tap'),
      inputs,
      (input) => {
        done++;
        router.forget();
        check(input);
      },
    );
  }

  test(
    'packets up to jumbo size, and in several buffers, fare as in the model at each hook',
    async () => {
      dropAt('prerouting', 'output');
      const met = new Set<string>();
      const inputs = fc.record({
        sound: fc.oneof(soundPacket, jumboPacket),
        harms: fc.array(damage, { maxLength: 2 }),
        linear: fc.integer({ min: 40, max: 160 }),
      });
      await holds(PACKETS / 100, inputs, ({ sound, harms, linear }) => {
        const packet = harms.reduce(damaged, sound);
        // A TUN device knows the protocol by the version.
        if (!isIpv6(packet) && !hasIpv4Header(packet)) return;
        const holding = { linear: Math.min(linear, packet.length) };
        for (const side of ['outside', 'east'] as const) {
          const arrived = devices[side].receive(packet, holding);
          // The next packet tells the node that this one is gone.
          devices[side].receive(PLAIN, { linear: PLAIN.length });
          const received = { packet: arrived, events: router.events() };
          compare(packet, received, arrive(packet, side, { filters: true }));
          const sent = { packet: devices[side].send(packet, holding), events: router.events() };
          compare(packet, sent, leave(packet, side, choicesIn(sent), { own: true }));
          for (const { packet: result = packet } of [received, sent])
            if (packet.length > 4096) met.add(`${side} ${Math.sign(result.length - packet.length)}`);
        }
      });
      expect([...met]).toEqual(expect.arrayContaining(['outside -1', 'east -1', 'east 1']));
    },
    TIME_LIMIT_MS,
  );

  /** Has the kernel forward an aggregate and cut it up. */
  function forward(aggregate: Aggregate) {
    const { packet, holding } = wholeOf(aggregate);
    devices[aggregate.from].receive(packet, holding);
    const wire = devices[aggregate.to].left();
    // A TCP checksum of zero has two spellings.
    for (const { flow, payload } of wire.map((item) => (isIpv4(item) ? dissectIpv4(item) : dissect(item))))
      if (flow.protocol === TCP && payload.readUInt16BE(16) === 0) payload.writeUInt16BE(0xffff, 16);
    return { packet, wire, events: router.events() };
  }

  test(
    'an aggregate leaves as the model has its segments, and its events count them',
    async () => {
      dropAt('output');
      const met = new Set<string>();
      const inputs = aggregates(devices.east.takesUdpAggregates ? [TCP, UDP] : [TCP]);
      await holds(PACKETS / 200, inputs, (aggregate) => {
        const { packet, wire, events } = forward(aggregate);
        const { from, to, protocol, segmentSize } = aggregate;
        const choices = choicesIn({ packet: wire[0], events });
        const pass = (segment: Buffer, room?: number) =>
          onward(arrive(segment, from), to, choices, from, room);

        // Where the mark does not fit, TCP is cut shorter by as much, and UDP goes unmarked.
        const [first] = segmentsOf(aggregate, segmentSize);
        const { length } = pass(first).packet;
        const growth = length - pass(first, 0).packet.length;
        const fits = length <= JUMBO_MTU;
        const size = fits || protocol === UDP ? segmentSize : segmentSize - growth;
        const wanted = segmentsOf(aggregate, size).map((segment) =>
          pass(segment, fits || protocol === TCP ? undefined : 0),
        );
        const whole = wanted[0].events.map((event) =>
          isIpv4(packet) ? { ...event, length: packet.length } : event,
        );
        compare(
          packet,
          { packet: Buffer.concat(wire), events },
          { packet: Buffer.concat(wanted.map((segment) => segment.packet)), events: whole },
        );
        if (events.length > 0) expect(events.at(-1).segments).toBe(wire.length);
        met.add(fits ? `${events.at(-1)?.role}` : 'no room');
        if (isIpv4(packet) && events.length > 0) met.add('IPv4');
      });
      expect([...met]).toEqual(expect.arrayContaining(['encap', 'transit', 'decap', 'no room', 'IPv4']));
    },
    TIME_LIMIT_MS,
  );

  // Linux 6.1 itself can cut these only behind an Ethernet header.
  if (mode === 'tap')
    test(
      'a BIG TCP aggregate is left unmarked and whole',
      async () => {
        dropAt('output');
        await holds(PACKETS / 5000, bigTcp, (aggregate) => {
          const { packet, wire, events } = forward(aggregate);
          const segments = segmentsOf(aggregate, aggregate.segmentSize).map((item) => withHopLimit(item, -1));
          expect(packet.length).toBeGreaterThan(40 + 0xffff);
          compare(
            packet,
            { packet: Buffer.concat(wire), events },
            { packet: Buffer.concat(segments), events: [] },
          );
        });
      },
      TIME_LIMIT_MS,
    );
});
