import { CLEAN, Domain, droppedAt, perHop, trip, trips, without } from './domain';

/** Ten packets have shown the path; the next ones are numbered from 10 and marked now. */
function established() {
  const domain = new Domain().send(trips(10)).wait(5);
  return { domain, next: (n: number, options = {}) => trip(10 + n, { at: 5e9 + n * 1e6, ...options }) };
}

describe('drops', () => {
  test("a firewall drop is lost on the flow's hop into its node, and on no link", () => {
    const domain = new Domain().send(trips(100, (n) => (n % 10 ? trip(n) : droppedAt(trip(n), 3))));
    const flow = domain.flow();
    expect(flow).toMatchObject({
      ...CLEAN,
      packets: 100,
      lost: 10,
      paths: [{ nodes: [1, 2, 3, 4], packets: 90 }],
      drops: [{ node: 3, reason: 'NETFILTER_DROP', description: 'firewall rule', packets: 10 }],
    });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 10, '3>4': 0 });
    expect(perHop(flow, 'dropped')).toEqual(perHop(flow, 'lost'));
    expect(domain.topology()).toMatchObject({
      links: [{ lost: 0 }, { lost: 0 }, { lost: 0 }],
      findings: [
        {
          cause: 'firewall',
          packets: 10,
          text: 'Node 3 dropped 10 packets: firewall rule (NETFILTER_DROP).',
        },
      ],
    });
  });

  test('a queue drop is lost on the hop out of its node, also for the first packet', () => {
    const queued = (n) => [...without(trip(n), 3, 4), { ...trip(n)[1], kind: 'drop', reason: 'QDISC_DROP' }];
    const flow = new Domain().send(trips(4, (n) => (n % 2 ? trip(n) : queued(n)))).flow();
    expect(flow).toMatchObject({
      ...CLEAN,
      lost: 2,
      drops: [{ node: 2, description: 'queue full', packets: 2 }],
    });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 2, '3>4': 0 });
  });

  test('an aggregate can be partly dropped', () => {
    const [first, second, ...rest] = trip(0, { segments: 30 });
    const drop = { ...second, kind: 'drop', reason: 'QDISC_DROP', segments: 12 };
    const flow = new Domain()
      .send([first, second, drop, ...rest.map((event) => ({ ...event, segments: 18 }))])
      .flow();
    expect(flow).toMatchObject({
      ...CLEAN,
      packets: 30,
      lost: 12,
      drops: [{ packets: 12 }],
      paths: [{ packets: 18 }],
    });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 12, '3>4': 0 });
  });

  test('a flow that never arrives still has its hops', () => {
    const flow = new Domain().send(trips(5, (n) => droppedAt(trip(n), 3, 'IP_INNOROUTES'))).flow();
    expect(flow).toMatchObject({ lost: 5, uncertain: 0, paths: [], drops: [{ description: 'no route' }] });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 5 });
  });

  test('a dropped copy of a packet that arrived is no loss', () => {
    const flow = new Domain().send([...trip(0), { ...trip(0)[2], kind: 'drop', at: 20_500 }]).flow();
    expect(flow).toMatchObject({ lost: 0, drops: [] });
  });
});

describe('a packet that vanishes', () => {
  test('is lost if a later node was reporting reliably', () => {
    const { domain, next } = established();
    const flow = domain.send([...without(next(0), 3, 4), ...without(next(1), 4)]).flow();
    expect(flow).toMatchObject({ ...CLEAN, packets: 12, lost: 2 });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 1, '3>4': 1 });
    expect(domain.journeys({ outcome: 'lost' })).toHaveLength(2);
    expect(domain.topology().findings.map(({ kind }) => kind)).toEqual(['loss', 'loss']);
  });

  test('is lost even as the first of its flow', () => {
    const flow = new Domain().send(trips(5, (n) => (n ? trip(n) : without(trip(n), 3, 4)))).flow();
    expect(flow).toMatchObject({ ...CLEAN, lost: 1, paths: [{ nodes: [1, 2, 3, 4], packets: 4 }] });
  });

  test('is lost in a new flow, by the path of another between the same hosts', () => {
    const { domain, next } = established();
    const [flow] = domain
      .send(without(next(0, { srcPort: 1 }), 3, 4))
      .wait()
      .flows({ sport: 1 });
    expect(perHop(flow, 'lost')).toEqual({ '1>2': 0, '2>3': 1 });
  });

  test('is lost though the next agent is dead, if the one after it is not', () => {
    const { domain, next } = established();
    domain.dead.add(3);
    expect(domain.send(without(next(0), 3, 4)).flow()).toMatchObject({ lost: 1, uncertain: 0 });
  });

  test('is uncertain if no node has ever been seen further on', () => {
    const domain = new Domain().send(without(trips(5), 4));
    expect(domain.flow()).toMatchObject({ ...CLEAN, uncertain: 5, paths: [{ nodes: [1, 2, 3] }] });
    expect(domain.topology().findings).toMatchObject([{ kind: 'uncertain', nodes: [3] }]);
  });

  test.each<[string, (domain: Domain, events) => unknown]>([
    ['its agent is dead', (domain) => domain.dead.add(4)],
    ['its agent restarted', (domain) => domain.restart(4)],
    ['it hit its rate limit', (domain) => domain.exporter(4).rateLimited++],
    ['a datagram was lost', (domain, events) => domain.exporter(4).events(events)],
    [
      'it is sending a backlog',
      (domain) => domain.wait(1).send(without(trip(0, { srcPort: 1, at: 1e9 }), 1, 2, 3)),
    ],
  ])('is uncertain, not lost, if the last node is silent and %s', (_, trouble) => {
    const { domain, next } = established();
    trouble(domain.send(without(next(0), 4)), without(next(0), 1, 2, 3));
    const [flow] = domain.wait().flows({ sport: 40_000 });
    expect(flow).toMatchObject({ ...CLEAN, packets: 11, uncertain: 1 });
    expect(perHop(flow, 'uncertain')['3>4']).toBe(1);
  });

  test('is lost again once that trouble is past', () => {
    const { domain, next } = established();
    domain.exporter(4).rateLimited++;
    expect(
      domain
        .wait(3)
        .send(without(next(0), 4))
        .flow(),
    ).toMatchObject({ lost: 1, uncertain: 0 });
  });

  test('is uncertain under ECMP if one of its ways has no witness', () => {
    const way = (n) => trip(n, { path: n % 2 ? [1, 2, 4] : [1, 3, 5], egressId: null });
    const domain = new Domain().send(trips(4, way)).wait(5);
    domain.dead.add(3).add(5);
    expect(domain.send(way(4)).flow()).toMatchObject({ lost: 0, uncertain: 1 });
  });
});

describe('missing events', () => {
  test.each([[[1]], [[2]], [[2, 3]], [[1, 3]]])(
    'dead agents at %j lose no packet and change no path',
    (nodes) => {
      const { domain, next } = established();
      for (const node of nodes) domain.dead.add(node);
      const flow = domain.send(trips(5, next)).flow();
      expect(flow).toMatchObject({
        ...CLEAN,
        packets: 15,
        missingEvents: 5 * nodes.length,
        paths: [{ nodes: [1, 2, 3, 4], packets: 15 }],
      });
      expect(domain.topology().findings.map((finding) => finding.nodes[0])).toEqual(nodes);
    },
  );

  test('a flow that starts after an agent died shows them too', () => {
    const { domain, next } = established();
    domain.dead.add(2);
    const [flow] = domain
      .send(trips(5, (n) => next(n, { srcPort: 1 })))
      .wait()
      .flows({ sport: 1 });
    expect(flow).toMatchObject({ ...CLEAN, missingEvents: 5, paths: [{ nodes: [1, 2, 3, 4] }] });
  });

  test('unreported segments of an aggregate are missing, not lost', () => {
    const events = trip(0, { segments: 30 });
    events[2].segments = 20;
    expect(new Domain().send(events).flow()).toMatchObject({ ...CLEAN, packets: 30, missingEvents: 10 });
  });

  test.each([1, 2, 4])(
    'the backlog of node %d, sent after its packets settled, counts none twice',
    (node) => {
      const { domain, next } = established();
      domain.dead.add(node);
      domain.send(trips(5, next)).wait();
      domain.restart(node);
      expect(domain.send(trips(5, next).filter(({ nodeId }) => nodeId === node)).flow()).toMatchObject({
        ...CLEAN,
        packets: 15,
        missingEvents: node === 4 ? 0 : 5,
      });
      expect(domain.counts.lateEvents).toBe(5);
    },
  );
});
