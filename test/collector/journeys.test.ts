import fc from 'fast-check';
import { UliegeFormat } from '../../src/ipfix/export/uliege-format';
import { CLEAN, Domain, delayed, droppedAt, GAP_NS, HOP_NS, perHop, trip, trips, without } from './domain';

const flowOf = (events) => new Domain().send(events).flow();

describe('paths', () => {
  test('a clean flow has one path, and a delay for each hop', () => {
    const delayNs = { min: HOP_NS, p50: HOP_NS, p99: HOP_NS, max: HOP_NS };
    expect(flowOf(trips(100))).toMatchObject({
      ...CLEAN,
      namespace: 123,
      flowId: 0x11223344,
      src: 'fd00:1::1',
      dst: 'fd00:5::2',
      protocol: 17,
      srcPort: 40_000,
      dstPort: 7000,
      packets: 100,
      delayNs: { p50: 3 * HOP_NS },
      paths: [{ nodes: [1, 2, 3, 4], packets: 100 }],
      hops: [1, 2, 3].map((from) => ({ from, to: from + 1, packets: 100, lost: 0, delayNs })),
    });
  });

  test('a reroute is one path change', () => {
    const flow = flowOf(trips(10, (n) => trip(n, { path: n < 6 ? [1, 2, 4] : [1, 3, 4] })));
    expect(flow).toMatchObject({ ...CLEAN, pathChanges: 1, lastPathChange: expect.any(String) });
    expect(flow.paths).toEqual([
      { nodes: [1, 2, 4], packets: 6 },
      { nodes: [1, 3, 4], packets: 4 },
    ]);
  });

  test('a shortcut is a new path, not a missing event', () => {
    const flow = flowOf(trips(10, (n) => trip(n, { path: n < 6 ? [1, 2, 3] : [1, 3], egressId: null })));
    expect(flow).toMatchObject({ ...CLEAN, pathChanges: 1 });
  });

  test('ECMP by packet loses nothing, and a missing event goes to the right branch', () => {
    const events = trips(20, (n) => without(trip(n, { path: [1, 2 + (n % 2), 4] }), n === 11 ? 3 : 0));
    const domain = new Domain().send(events);
    expect(domain.flow()).toMatchObject({
      lost: 0,
      uncertain: 0,
      missingEvents: 1,
      paths: [{ packets: 10 }, { packets: 10 }],
    });
    expect(domain.topology().nodes.map(({ missingEvents }) => missingEvents)).toEqual([0, 0, 1, 0]);
  });

  test('routers without IOAM show on their hop, and are no fault', () => {
    const flow = flowOf(trips(10, (n) => trip(n, { path: [1, null, null, 4, 5] })));
    expect(flow).toMatchObject({ ...CLEAN, paths: [{ nodes: [1, 4, 5], packets: 10 }] });
    expect(perHop(flow, 'silentNodes')).toEqual({ '1>4': 2, '4>5': 0 });
  });

  test('an agent that starts late does not change the path', () => {
    const domain = new Domain().send(without(trips(5), 2)).wait();
    const flow = domain.send(trips(5, (n) => trip(n + 5))).flow();
    expect(flow).toMatchObject({ ...CLEAN, paths: [{ nodes: [1, 2, 3, 4], packets: 10 }] });
  });

  test('a routing loop ends in a drop, and its rounds are no duplicates', () => {
    const path = [1, ...Array.from({ length: 64 }, (_, hop) => 2 + (hop % 2))];
    const events = trip(0, { path });
    events[64] = { ...events[64], role: 'transit', kind: 'drop', reason: 'IP_INHDR' };
    expect(flowOf(events)).toMatchObject({
      ...CLEAN,
      packets: 1,
      lost: 1,
      drops: [{ node: 3, reason: 'IP_INHDR' }],
    });
  });

  test('a node without an ID goes by its observation domain', () => {
    const domain = new Domain().send(without(trip(0), 2));
    domain.deliver(0x9000_0000, domain.exporter(0x9000_0000).events([{ ...trip(0)[1], nodeId: null }]));
    expect(domain.flow().paths).toEqual([{ nodes: [1, 0x9000_0000, 3, 4], packets: 1 }]);
  });
});

describe('sequence numbers', () => {
  test('they wrap', () => {
    const domain = new Domain();
    for (const first of [-20, -5, 10])
      domain.send(trips(15, (n) => trip(first + n, { at: (first + n + 20) * GAP_NS }))).wait();
    expect(domain.flow()).toMatchObject({ ...CLEAN, packets: 45 });
  });

  test.each([0, 5])('a flow that restarts at 0 after %d s has new packets', (seconds) => {
    const domain = new Domain().send(trips(10)).wait(seconds);
    domain.send(trips(10, (n) => trip(n, { at: 1e8 + seconds * 1e9 + n * GAP_NS })));
    expect(domain.flow()).toMatchObject({ ...CLEAN, packets: 20, paths: [{ packets: 20 }] });
  });

  test('one flow ID from two encapsulators makes two flows if the packets differ', () => {
    const other = trips(7, (n) => trip(n, { path: [5, 3, 4], src: 'fd00:7::1' }));
    const flows = new Domain()
      .send([...trips(10), ...other])
      .wait()
      .flows({ sort: 'packets' });
    expect(flows).toMatchObject([
      { ...CLEAN, packets: 10 },
      { ...CLEAN, packets: 7 },
    ]);
  });

  test('and two paths of one flow if they do not', () => {
    const other = trips(7, (n) => trip(n, { path: [5, 3, 4], at: (n + 0.5) * GAP_NS }));
    const flow = flowOf([...trips(10), ...other]);
    expect(flow).toMatchObject({ ...CLEAN, packets: 17 });
    expect(flow.paths).toEqual([
      { nodes: [1, 2, 3, 4], packets: 10 },
      { nodes: [5, 3, 4], packets: 7 },
    ]);
  });

  test('even two such packets under way together raise no alarm', () => {
    const flow = flowOf([...trip(0), ...trip(0, { path: [5, 3, 4], at: 5 })]);
    expect(flow).toMatchObject({ ...CLEAN, packets: 2, paths: [] });
  });

  test('5-tuples that share a flow ID and its sequence see no gaps', () => {
    const flows = new Domain()
      .send(trips(30, (n) => trip(n, { srcPort: n % 3 })))
      .wait()
      .flows();
    expect(flows).toMatchObject(Array(3).fill({ ...CLEAN, packets: 10 }));
  });

  test('without a flow ID the 5-tuple serves', () => {
    const flow = flowOf(trips(3, (n) => trip(n, { flowId: null })));
    expect(flow).toMatchObject({ ...CLEAN, paths: [{ packets: 3 }] });
    expect(flow).not.toHaveProperty('flowId');
  });

  test('without sequence numbers, markings and drops still count', () => {
    const events = [...trips(3), ...droppedAt(trip(3), 3)].map((event) => ({ ...event, sequence: null }));
    const domain = new Domain().send(events);
    expect(domain.flow()).toMatchObject({ packets: 4, lost: 1, paths: [], drops: [{ node: 3, packets: 1 }] });
    expect(domain.counts.unjoinedEvents).toBe(15);
  });
});

describe('reordering and duplicates', () => {
  const inOrderOfTime = (events) => events.sort((a, b) => a.at - b.at);

  test('a packet that five others overtake counts once', () => {
    const events = trips(20, (n) => delayed(trip(n), n === 3 ? 5.5 * GAP_NS : 0, 3, 4));
    expect(flowOf(inOrderOfTime(events))).toMatchObject({ ...CLEAN, reordered: 1 });
  });

  test('a packet that overtakes five makes five late', () => {
    const events = trips(20, (n) => delayed(trip(n), n === 10 ? 0 : 5.5 * GAP_NS, 3, 4));
    expect(flowOf(inOrderOfTime(events)).reordered).toBe(5);
  });

  test('a packet that is copied on the way is a duplicate', () => {
    const copy = delayed(without(trip(1), 1, 2), 500, 3, 4);
    expect(flowOf([...trips(3), ...copy])).toMatchObject({ ...CLEAN, packets: 3, duplicates: 1 });
  });

  test('events that arrive twice are not', () => {
    const domain = new Domain().send([...trips(3), ...trips(3)]);
    expect(domain.flow()).toMatchObject({ ...CLEAN, packets: 3 });
    expect(domain.counts.repeatedEvents).toBe(12);
  });
});

test('any order of events and any split of aggregates gives the same counts', () => {
  const split = (event, cuts: number[]) => {
    const edges = [...new Set([0, ...cuts.map((cut) => cut % event.segments), event.segments])].sort(
      (a, b) => a - b,
    );
    return edges
      .slice(1)
      .map((edge, part) => ({ ...event, segments: edge - edges[part], at: event.at + part }));
  };
  const packet = fc.record({
    segments: fc.integer({ min: 1, max: 45 }),
    cuts: fc.array(fc.array(fc.nat(), { maxLength: 6 }), { minLength: 3, maxLength: 3 }),
    dropped: fc.boolean(),
  });
  const traffic = fc.array(packet, { minLength: 1, maxLength: 12 }).chain((packets) => {
    const events = packets.flatMap(({ segments, cuts, dropped }, n) => {
      const [first, ...rest] = dropped ? droppedAt(trip(n, { segments }), 3) : trip(n, { segments });
      return [first, ...rest.flatMap((event, hop) => split(event, cuts[hop]))];
    });
    return fc.tuple(fc.constant(packets), fc.shuffledSubarray(events, { minLength: events.length }));
  });
  fc.assert(
    fc.property(traffic, ([packets, events]) => {
      const sum = (some) => some.reduce((total, { segments }) => total + segments, 0);
      const lost = sum(packets.filter(({ dropped }) => dropped));
      const flow = flowOf(events);
      expect(flow).toMatchObject({
        ...CLEAN,
        packets: sum(packets),
        lost,
        drops: lost ? [{ node: 3, packets: lost }] : [],
      });
      expect(perHop(flow, 'lost')['2>3']).toBe(lost);
    }),
    { seed: 9326, numRuns: 60 },
  );
});

test('percentiles are within 7%, and the extremes exact', () => {
  const flow = flowOf(trips(1000, (n) => delayed(trip(n, { at: n * 1e4 }), (n + 1) * 1e4 - HOP_NS, 3, 4)));
  const { min, p50, p99, max } = perHop(flow, 'delayNs')['2>3'];
  expect([min, max]).toEqual([1e4, 1e7]);
  expect(Math.abs(p50 / 5e6 - 1)).toBeLessThan(0.07);
  expect(Math.abs(p99 / 9.9e6 - 1)).toBeLessThan(0.07);
});

describe("the paper's format", () => {
  const paperDomain = () => new Domain({}, () => new UliegeFormat());
  // Its kernel reports the hop limit as received, so the first two nodes agree.
  const asPaper = (events) =>
    events.map((event) => ({ ...event, hopLimit: Math.min(64, event.hopLimit + 1) }));

  test('joins without roles or packets', () => {
    const flow = paperDomain()
      .send(asPaper(trips(10)).reverse())
      .flow();
    expect(flow).toMatchObject({
      ...CLEAN,
      packets: 10,
      paths: [{ nodes: [1, 2, 3, 4], packets: 10 }],
      delayNs: { p50: 3 * HOP_NS },
    });
    expect(flow).not.toHaveProperty('src');
  });

  test('two silent nodes mean loss, and a silent last one cannot be judged', () => {
    const events = trips(10, (n) => without(trip(n), ...({ 0: [3, 4], 4: [3, 4], 5: [4] }[n] ?? [])));
    const flow = paperDomain().send(asPaper(events)).flow();
    expect(flow).toMatchObject({ ...CLEAN, packets: 10, lost: 2, uncertain: 1, paths: [{ packets: 7 }] });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 2, '3>4': 0 });
  });

  test('two encapsulators with one flow ID are told apart by time', () => {
    const other = trips(5, (n) => trip(n, { path: [5, 6, 3, 4], at: (n + 0.5) * GAP_NS }));
    expect(
      paperDomain()
        .send(asPaper([...trips(5), ...other]))
        .flow(),
    ).toMatchObject({ ...CLEAN, packets: 10 });
  });

  test('without timestamps there are paths but no delays', () => {
    const flow = paperDomain()
      .send(trips(3, (n) => trip(n, { traceType: 0x800000 })))
      .flow();
    expect(flow).toMatchObject({
      ...CLEAN,
      delayNs: null,
      clocksUnsynchronised: false,
      paths: [{ packets: 3 }],
    });
  });
});
