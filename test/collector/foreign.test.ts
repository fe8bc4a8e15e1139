/** Domains with other people's routers: the paper's, and mainline Linux. */
import { UliegeFormat } from '../../src/ipfix/export/uliege-format';
import { CLEAN, Domain, type Event, Exporter, perHop, trip, trips, without } from './domain';

/** Sends the events of these nodes as the paper's exporter does: the hop limit as received, and its own numbering. */
function sendMixed(domain: Domain, events: Event[], ...nodes: number[]): Domain {
  for (const [index, event] of events.filter(({ nodeId }) => nodes.includes(nodeId)).entries()) {
    const hopLimit = event.hopLimit + (event.role === 'encap' ? 0 : 1);
    const [message] = new Exporter(1, new UliegeFormat()).events(
      [{ ...event, hopLimit }],
      domain.exportTime([event]),
    );
    message.writeUInt32BE(9 * (index + 1), 8);
    domain.decoder.datagram(message, `fd00:9::${event.nodeId}`, index);
  }
  return domain.deliver(0, []).send(without(events, ...nodes));
}

test.each([[[1]], [[2]], [[4]], [[2, 4]], [[1, 3]], [[1, 2]], [[2, 3]]])(
  "one journey joins across the paper's routers at %j",
  (nodes) => {
    const domain = sendMixed(new Domain(), trips(20), ...nodes);
    const flow = domain.flow();
    expect(flow).toMatchObject({
      ...CLEAN,
      src: 'fd00:1::1',
      packets: 20,
      paths: [{ nodes: [1, 2, 3, 4], packets: 20 }],
    });
    expect(perHop(flow, 'silentNodes')).toEqual({ '1>2': 0, '2>3': 0, '3>4': 0 });
    expect(domain.topology().findings).toEqual([]);
  },
);

test('5-tuples that share a flow ID each get their own events', () => {
  const flows = sendMixed(
    new Domain(),
    trips(30, (n) => trip(n, { srcPort: n % 3 })),
    2,
  )
    .wait()
    .flows();
  expect(flows).toMatchObject(Array(3).fill({ ...CLEAN, packets: 10, paths: [{ nodes: [1, 2, 3, 4] }] }));
});

test('its one event may stand for an aggregate', () => {
  expect(
    sendMixed(
      new Domain(),
      trips(5, (n) => trip(n, { segments: 30 })),
      2,
      4,
    ).flow(),
  ).toMatchObject({ ...CLEAN, packets: 150 });
});

test('loss after it is placed on its link', () => {
  const domain = sendMixed(
    new Domain(),
    trips(20, (n) => trip(n).slice(0, n % 10 === 5 ? 2 : 4)),
    2,
  ).wait(6);
  expect(domain.topology().findings).toMatchObject([{ cause: 'link-loss', nodes: [2, 3], packets: 2 }]);
});

describe('without times or interfaces', () => {
  const bare = trips(5, (n) => trip(n, { path: [9, 2, 3], traceType: 0x800000 }));

  test("an agent that speaks the paper's format is told from the paper's exporter", () => {
    const domain = new Domain({}, () => new UliegeFormat());
    expect(sendMixed(domain, bare, 2).flow().paths).toEqual([{ nodes: [9, 2, 3], packets: 5 }]);
  });

  test("the order of the paper's own first two routers is said to be unknown, and no link is made up", () => {
    const domain = sendMixed(new Domain(), bare, 9, 2, 3);
    expect(domain.flow()).toMatchObject({ ...CLEAN, paths: [{ packets: 5, orderUnknown: true }] });
    expect([domain.topology().links, domain.counts.detailsDropped]).toEqual([[], 0]);
  });
});

test('a pre-allocated trace is a journey', () => {
  const hex = (value: number, bytes: number) => value.toString(16).padStart(2 * bytes, '0');
  const traced = (n: number) => {
    const events = trip(n);
    const hops = events
      .slice(0, 3)
      .map(({ nodeId, hopLimit, ingressId, egressId, at }) =>
        [
          hex(hopLimit, 1),
          hex(nodeId, 3),
          hex(ingressId, 2),
          hex(egressId, 2),
          hex(1_767_607_200, 4),
          hex(at / 1000, 4),
        ].join(''),
      );
    return [
      {
        ...events[3],
        kind: 'trace',
        flowId: null,
        sequence: null,
        trace: `007b2000f0000000${hops.reverse().join('')}`,
      },
    ];
  };
  const domain = new Domain().send(trips(10, traced));
  expect(domain.flow()).toMatchObject({
    ...CLEAN,
    trace: true,
    packets: 10,
    paths: [{ nodes: [1, 2, 3, 4] }],
    delayNs: { p50: 30_000 },
  });
  expect(domain.topology().links[0].ports).toMatchObject([
    { egress: { id: 102 }, ingress: { id: 101 }, packets: 10 },
  ]);
  expect(domain.journeys()).toHaveLength(10);
});
