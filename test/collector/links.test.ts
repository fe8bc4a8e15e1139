import { Notebook } from '../../src/collector/model/lessons';
import { decodeBatch, encodeBatch } from '../../src/collector/nats/wire';
import { CLEAN, Domain, delayed, droppedAt, type Event, trip, trips, without } from './domain';

/** As agents send them where no interface has an ID. A node's port to node N has the index N, but for `by`. */
function unnumbered(events: Event[], by?: number): Event[] {
  return events.map((event, hop) => ({
    ...event,
    ingressId: null,
    egressId: null,
    ingressIndex: hop === 1 && by ? by : event.ingressId - 100 || 99,
    egressIndex: hop === 0 && by ? by : event.egressId - 100 || 99,
  }));
}

function named(domain: Domain, node: number, down: number[] = [], id = null) {
  const interfaces = [1, 2, 3, 4, 8].map((index) => ({
    index,
    id,
    name: `eth${index}`,
    up: !down.includes(index),
    edge: false,
    attached: true,
  }));
  domain.exporter(node).identity = { name: `r${node}`, namespaces: [123], interfaces };
  return domain;
}

/** Each node has told its names, and ten packets have shown the line. The next are marked now. */
function established() {
  const domain = [1, 2, 3, 4].reduce((all, node) => named(all, node), new Domain()).wait(1);
  domain.send(trips(10, (n) => unnumbered(trip(n, { at: 1e9 + n * 1e6 })))).wait(9);
  return {
    domain,
    next: (n: number, { by = undefined, ...options } = {}) =>
      unnumbered(trip(10 + n, { at: 1e10 + n * 1e6, ...options }), by),
  };
}

const findingsOf = (domain: Domain) => domain.wait().topology().findings;

describe('links', () => {
  test('the bad one of two cables is named, and the good one is not', () => {
    const { domain, next } = established();
    domain.send(trips(50, (n) => next(n, { by: 8, srcPort: 1 }).slice(0, n % 5 ? 4 : 1)));
    expect(findingsOf(domain)).toMatchObject([
      {
        kind: 'loss',
        cause: 'link-loss',
        nodes: [1, 2],
        ports: [
          { node: 1, id: null, name: 'eth8' },
          { node: 2, name: 'eth8' },
        ],
        text: 'The link r1 (1) eth8 → r2 (2) eth8 lost 10 packets.',
      },
    ]);
    expect(domain.topology().links[0]).toMatchObject({
      packets: 60,
      lost: 10,
      ports: [
        { egress: { id: null, name: 'eth2' }, ingress: { name: 'eth1' }, packets: 10, lost: 0 },
        { egress: { name: 'eth8' }, packets: 50, lost: 10, delayNs: { p50: expect.any(Number) } },
      ],
    });
    expect(domain.journeys({ sport: 40_000 })[0].stops[1]).toMatchObject({
      name: 'r2',
      ingress: 'eth1',
      egress: 'eth3',
      egressId: null,
    });
  });

  test('two cables with one ID are still told apart', () => {
    const domain = named(new Domain(), 1, [], 5).wait(1);
    domain
      .send(trips(10, (n) => trip(n, { egressId: 5, egressIndex: n % 2 ? 2 : 8, srcPort: n % 2 })))
      .wait();
    expect(domain.topology().links[0].ports).toMatchObject([
      { egress: { id: 5, name: 'eth2' } },
      { egress: { id: 5, name: 'eth8' } },
    ]);
  });

  test('a flow that moves onto a dead link is lost there, and later packets show where that leads', () => {
    const { domain, next } = established();
    domain.send(trips(20, (n) => next(n, { by: 8 }).slice(0, 1)));
    expect(findingsOf(domain)).toMatchObject([
      { cause: 'link-loss', nodes: [1], packets: 20, text: expect.stringContaining('out of r1 (1) eth8') },
    ]);
    expect([domain.flows()[0].lost, domain.topology().links[0].lost]).toEqual([20, 0]);
    expect(findingsOf(domain.send(next(20, { by: 8, path: [1, 3, 4] })))).toMatchObject([
      { nodes: [1, 3], packets: 20 },
    ]);
  });

  test('the other direction shows where a link leads', () => {
    const { domain, next } = established();
    const back = { dst: 'fd00:1::1' };
    domain.send([...next(0, { ...back, path: [4, 1], srcPort: 1 }), next(0, { ...back, path: [2, 1] })[0]]);
    expect(findingsOf(domain)).toMatchObject([{ cause: 'link-loss', nodes: [2, 1] }]);
  });

  test('without ports, as from a released agent, a link is blamed only while the flow stays on it', () => {
    const bare = (n) => trip(n, { ingressId: null, egressId: null, hasTrailer: false });
    const domain = new Domain().wait(1).send(trips(40, (n) => bare(n).slice(0, n === 5 || n >= 20 ? 1 : 4)));
    expect(findingsOf(domain)).toMatchObject([
      { nodes: [1, 2], packets: 1 },
      { nodes: [1], packets: 20 },
    ]);
  });

  test('at a switch, a flow that moves to a dead neighbour is not charged to the one that it left', () => {
    const { domain, next } = established();
    domain.send(next(0, { path: [1, 3, 4], by: 2, srcPort: 1 })).wait();
    domain.send(trips(20, (n) => next(n, { path: [1, 3, 4], by: 2 }).slice(0, 1)));
    expect(findingsOf(domain)).toMatchObject([
      { cause: 'link-loss', nodes: [1], packets: 20, text: expect.stringContaining('several nodes') },
    ]);
  });

  test.each([
    ['fd00:5::9', { cause: 'link-loss', nodes: [2, 3] }],
    ['fd00:3::9', { cause: 'trail-ends', nodes: [2] }],
  ])('a packet to %s is lost only if its network is known to lie further on', (dst, finding) => {
    const { domain, next } = established();
    expect(findingsOf(domain.send(next(0, { dst }).slice(0, 2)))).toMatchObject([finding]);
  });

  test('a name that could move the cursor is made harmless', () => {
    const domain = new Domain();
    domain.exporter(1).identity = { name: 'a\x1b[2J\u009b\u202eb', namespaces: [], interfaces: [] };
    expect(domain.send(trip(0)).wait().topology().nodes[0].name).toBe('a?[2J??b');
  });
});

describe("an operator's words", () => {
  test.each([
    ['large-packets', (n: number) => n % 3 === 0, /only large packets: 34 packets of 1400 bytes or more/],
    ['link-loss', (n: number) => n % 4 === 0, /lost 25 packets/],
  ])('%s', (cause, isLost, text) => {
    const { domain, next } = established();
    domain.send(trips(100, (n) => next(n, { length: n % 3 ? 200 : 1400 }).slice(0, isLost(n) ? 2 : 4)));
    expect(findingsOf(domain)).toMatchObject([{ cause, nodes: [2, 3], text: expect.stringMatching(text) }]);
  });

  test('a short outage that catches mostly large packets is plain loss', () => {
    const { domain, next } = established();
    domain.send(trips(100, (n) => next(n, { length: n % 33 ? 1400 : 100 }).slice(0, n % 99 ? 2 : 4)));
    expect(findingsOf(domain)).toMatchObject([{ cause: 'link-loss', packets: 98 }]);
  });

  test('a link that has never led anywhere is named, and not called loss', () => {
    const domain = named(new Domain(), 1)
      .wait(2)
      .send(trips(5, (n) => unnumbered(trip(n)).slice(0, 1)));
    expect(findingsOf(domain)).toMatchObject([
      { cause: 'trail-ends', ports: [{ name: 'eth2' }], text: expect.stringContaining('may be dead') },
    ]);
  });

  test('a link that is down is named once, with all that it lost, also when it is back', () => {
    const { domain, next } = established();
    const refused = (events) => [...events.slice(0, 2), { ...events[1], kind: 'drop', reason: 'LINK_DOWN' }];
    domain.send(trips(10, (n) => (n < 4 ? next(n).slice(0, 2) : refused(next(n)))));
    named(named(domain, 2, [3]), 3, [2]);
    expect(findingsOf(domain)).toMatchObject([
      { cause: 'link-down', text: 'The link r2 (2) eth3 → r3 (3) eth2 is down, and lost 10 packets.' },
    ]);
    expect(findingsOf(named(named(domain, 2), 3))).toMatchObject([
      { text: expect.stringContaining('was down') },
    ]);
  });

  test('a loop is named by its nodes, and no link is blamed', () => {
    const { domain, next } = established();
    const round = (n) => next(n, { path: [1, ...Array.from({ length: 64 }, (_, hop) => 2 + (hop % 2))] });
    domain.send(
      trips(3, (n) =>
        round(n).with(64, { ...round(n)[64], role: 'transit', kind: 'drop', reason: 'IP_INHDR' }),
      ),
    );
    expect(findingsOf(domain)).toMatchObject([
      { cause: 'loop', nodes: [2, 3], packets: 3, text: expect.stringContaining('r2 (2) and r3 (3)') },
    ]);
    expect(domain.topology().links.filter(({ lost }) => lost)).toEqual([]);
  });

  test.each([
    [3, 'loss'],
    [4, 'uncertain'],
  ])('node %d that dies with its agent is named, and its link is not', (node, kind) => {
    const { domain, next } = established();
    domain.dead.add(node);
    domain.send(trips(5, (n) => next(n).slice(0, node - 1)));
    expect(findingsOf(domain)).toMatchObject([{ kind, cause: 'node-silent', nodes: [node], packets: 5 }]);
    expect(domain.topology().links.filter(({ lost }) => lost)).toEqual([]);
  });

  test('a flow that moves is rerouted, and one that is sprayed is not', () => {
    const { domain, next } = established();
    domain.send(trips(200, (n) => next(n, { srcPort: 1, by: n % 19 < 9 && n > 0 ? 8 : undefined })));
    expect(findingsOf(domain)).toEqual([]);
    expect(findingsOf(domain.send(trips(10, (n) => next(n, { path: [1, 3, 4] }))))).toMatchObject([
      {
        cause: 'rerouted',
        nodes: [1],
        text: 'r1 (1) rerouted 1 flow: from r2 (2) by eth2 to r3 (3) by eth3.',
      },
    ]);
  });

  test('queue depth and transit delay are shown', () => {
    const { domain, next } = established();
    domain
      .send(trips(3, (n) => next(n, { traceType: 0xfa0000, queueDepth: 10 * n, transitDelay: 4000 })))
      .wait();
    const { nodes, links } = domain.topology();
    expect(links[1].ports[0].queueDepth).toEqual({ mean: 10, max: 20 });
    expect(nodes[1]).toMatchObject({
      transitDelayNs: { p50: expect.closeTo(4000, -2.8) },
      queues: [{ name: 'eth3', max: 20 }],
    });
    expect(domain.journeys()[0].stops[1]).toMatchObject({ queueDepth: 20, transitDelayNs: 4000 });
  });

  test.each([
    ['packets', 0, 1300],
    ['whole flows', 2, 13],
  ])('a route that samples %s gives estimates beside the counts', (_, sampling, ofFlow) => {
    const sampled = (events) => events.with(0, { ...events[0], share: [1, 100, sampling] });
    const unmarked = { ...sampled(trip(0))[0], kind: 'drop', sequence: null };
    const domain = new Domain()
      .wait(1)
      .send([
        ...trips(10, (n) => sampled(n ? trip(n) : droppedAt(trip(n), 3))),
        unmarked,
        unmarked,
        unmarked,
      ]);
    expect(domain.flow()).toMatchObject({
      ...CLEAN,
      packets: 13,
      lost: 4,
      estimatedPackets: ofFlow,
      drops: [{ node: 1 }, { node: 3 }],
    });
    expect(domain.topology()).toMatchObject({
      links: [{ packets: 10, estimatedPackets: 1000 }, {}, {}],
      findings: [
        { text: expect.stringContaining('3 sampled packets (about 300 in all)') },
        { packets: 1, estimatedPackets: 100 },
      ],
    });
  });
});

describe('no false alarm', () => {
  test('from traceroute, wherever its probes end', () => {
    const { domain, next } = established();
    const probe = (n, limit) =>
      next(n, { dstPort: 44_444 + n }).map((event, hop) => ({ ...event, hopLimit: limit - 1 - hop }));
    const refused = probe(3, 9);
    domain.send([
      ...droppedAt(probe(0, 2), 2, 'IP_INHDR'),
      ...droppedAt(probe(1, 3), 3, 'IP_INHDR'),
      ...probe(2, 3).slice(0, 2),
      ...refused,
      { ...refused[3], kind: 'drop', reason: 'NO_SOCKET' },
    ]);
    expect(findingsOf(domain)).toEqual([]);
    expect(domain.counts).toMatchObject({ lost: 0, uncertain: 0 });
    expect(domain.flows().reduce((sum, { probes }) => sum + probes, 0)).toBe(4);
  });

  test.each([3, 4].flatMap((node) => [3, 20].map((seconds) => [node, seconds])))(
    'from a packet that node %d drops after %d s',
    (node, seconds) => {
      const { domain, next } = established();
      const events = next(0).map((event) => (event.nodeId === 4 ? { ...event, egressIndex: 0 } : event));
      domain.send(events.slice(0, node === 4 ? 4 : 2)).wait(seconds);
      if (seconds === 3) expect(domain.topology().findings).toEqual([]);
      domain.send([{ ...events[node - 1], at: 1e10 + seconds * 1e9, kind: 'drop', reason: 'NEIGH_FAILED' }]);
      expect(findingsOf(domain)).toMatchObject([{ cause: 'neighbour', nodes: [node], packets: 1 }]);
      expect([domain.flows()[0].lost, ...domain.topology().links.map(({ lost }) => lost)]).toEqual([
        1, 0, 0, 0,
      ]);
    },
  );

  test('from a node that cannot report its drops, until it can', () => {
    const { domain, next } = established();
    domain.exporter(3).identity.isBlindToDrops = true;
    domain.wait().send(next(0).slice(0, 2));
    expect(findingsOf(domain)).toMatchObject([
      { cause: 'place-unknown', nodes: [3], packets: 1, text: expect.stringContaining('what it drops') },
    ]);
    expect([domain.counts.lost, ...domain.topology().links.map(({ lost }) => lost)]).toEqual([1, 0, 0, 0]);
    expect(domain.topology().nodes.flatMap(({ drops }) => drops)).toEqual([]);
    named(domain, 3).wait().send(next(1).slice(0, 2)).wait();
    expect(domain.topology().links.map(({ lost }) => lost)).toEqual([0, 1, 0]);
  });

  describe('from a packet that is sent to a router whose neighbour does not answer', () => {
    const droppedWaiting = (events: Event[], node: number, egressIndex: number, reason = 'NEIGH_FAILED') =>
      droppedAt(events, node, reason).map((event) => (event.kind ? { ...event, egressIndex } : event));
    const causesOf = (domain: Domain) =>
      findingsOf(domain)
        .map(({ cause, packets }) => `${cause} ${packets}`)
        .sort();

    test.each([
      ['NEIGH_FAILED', 'neighbour'],
      ['LINK_DOWN', 'link-down'],
    ])('before its drop for %s is reported, or after', (reason, cause) => {
      const { domain, next } = established();
      domain
        .send(droppedWaiting(next(0), 3, 4, reason))
        .wait(2)
        .send(next(1).slice(0, 2));
      expect(causesOf(domain)).toEqual([`${cause} 1`, 'place-unknown 1']);
      expect(domain.topology().links[1]).toMatchObject({ from: 2, to: 3, lost: 0 });
      expect(causesOf(domain.send(droppedWaiting(next(1), 3, 4, reason).slice(2)))).toEqual([`${cause} 2`]);
      expect(domain.counts.lost).toBe(2);
    });

    test('at a switch, where the link is not known', () => {
      const { domain, next } = established();
      domain.send(next(0, { path: [1, 3, 4], by: 2, srcPort: 1 })).wait();
      domain
        .send(droppedWaiting(next(0), 2, 3))
        .wait(2)
        .send(next(1).slice(0, 1));
      expect(causesOf(domain)).toEqual(['neighbour 1', 'place-unknown 1']);
    });

    test('in a partition that has only heard of the neighbour from another', () => {
      const [teacher, pupil] = [established(), established()];
      const notebook = new Notebook();
      teacher.domain.joiner.state.notebook = notebook;
      teacher.domain.send(droppedWaiting(teacher.next(0), 3, 4)).wait();
      const empty = { rows: new Int32Array(0), reasons: [], news: [] };
      const batch = encodeBatch({ ...empty, receiver: 'a', number: 1, lessons: notebook.take() });
      pupil.domain.backend.add(decodeBatch(batch));
      expect(causesOf(pupil.domain.send(pupil.next(1).slice(0, 2)))).toEqual(['place-unknown 1']);
    });

    test.each([
      ['is not on its way', 3, 8, 2],
      ['failed long ago', 3, 4, 7],
      ['is a host behind its last node', 4, 99, 2],
    ])('but the link is blamed if that neighbour %s', (_, node, port, seconds) => {
      const { domain, next } = established();
      domain
        .send(droppedWaiting(next(0), node, port))
        .wait(seconds)
        .send(next(1).slice(0, node - 1));
      expect(causesOf(domain)).toEqual(['link-loss 1', 'neighbour 1']);
    });
  });

  test('from a queue that takes twenty seconds to drain', () => {
    const { domain, next } = established();
    const late = (n) =>
      next(n).map((event) => ({ ...event, at: event.at + (event.nodeId > 2 ? n * 5e8 : 0) }));
    domain.send(without(trips(40, late), 3, 4));
    for (let second = 0; second < 20; second++) {
      domain.send(without([...late(2 * second), ...late(2 * second + 1)], 1, 2)).wait(1);
      expect(domain.counts.lost).toBe(0);
    }
    expect(findingsOf(domain)).toMatchObject([{ cause: 'slow', nodes: [2, 3] }]);
  });

  test.each([1, 2, 4])('from the agent of node %d that restarts, and loses what it held', (node) => {
    const { domain, next } = established();
    domain.send(without(trips(5, next), node)).restart(node);
    expect(findingsOf(domain)).toEqual([]);
    expect(domain.counts.lost).toBe(0);
  });

  test('from an agent that was away for some seconds, once it is back', () => {
    const { domain, next } = established();
    domain.dead.add(2);
    expect(findingsOf(domain.send(trips(5, next)))).toMatchObject([
      { cause: 'node-silent', kind: 'missing-events' },
    ]);
    domain.restart(2);
    expect(findingsOf(domain.send(next(5, { at: 16e9 })))).toEqual([]);
  });

  test('from recordings that are stopped one after another', () => {
    const { domain, next } = established();
    for (const node of [4, 2, 3])
      domain.dead.add(node) && domain.send(next(node, { at: 1e10 + node })).wait(1);
    domain.backend.endFiles();
    expect(domain.topology().findings).toEqual([]);
  });

  test('from a collector that starts, where only some agents have kept a backlog for it', () => {
    const domain = new Domain();
    for (const node of [1, 2, 3, 4])
      domain.deliver(node, Object.assign(domain.exporter(node), { emitted: 9 }).counts());
    domain.send([...without(trips(10), 3, 4), ...trips(10, (n) => trip(10 + n))]);
    expect(findingsOf(domain)).toEqual([]);
    expect(domain.counts).toMatchObject({ lost: 0, uncertain: 10 });
  });

  test.each([5e7, 37e9])('from the backlogs of agents that start late, with clocks %d ns ahead', (ahead) => {
    const domain = new Domain()
      .wait(1)
      .send(without(trips(10), 1, 2, 3))
      .wait();
    const events = [...without(trips(10), 4), ...trips(10, (n) => trip(10 + n, { at: 6e9 }))];
    domain.exportTime = ([{ nodeId }]) => domain.now + (nodeId < 4 ? ahead / 1e6 : 0);
    domain.send(delayed(events, ahead, 1, 2, 3));
    expect(findingsOf(domain).filter(({ cause }) => cause !== 'clock')).toEqual([]);
    expect(domain.counts).toMatchObject(ahead < 1e9 ? { packets: 20, lost: 0 } : { lost: 0 });
  });

  test.each([
    ['leaves the namespace', (identity) => identity.namespaces.pop()],
    ['detaches its interface', (identity) => Object.assign(identity.interfaces[2], { attached: false })],
  ])('from a last node that %s, until it is back', (_, change) => {
    const { domain, next } = established();
    change(domain.exporter(4).identity);
    for (const n of [0, 1]) domain.send(next(n).slice(0, 3)).wait();
    expect(domain.counts).toMatchObject({ lost: 0, uncertain: 2 });
    named(domain, 4).wait().send(next(2).slice(0, 3)).wait();
    expect(domain.counts.lost).toBe(1);
  });

  test('from a port that is given an ID under traffic', () => {
    const { domain, next } = established();
    Object.assign(domain.exporter(2).identity.interfaces[2], { id: 22 });
    domain.wait(1).send(trips(20, (n) => next(n).with(1, { ...next(n)[1], egressId: 22 })));
    expect(findingsOf(domain)).toEqual([]);
  });

  test('from a packet that was held up, whose last event comes before the one in the middle', () => {
    const { domain, next } = established();
    const events = delayed(next(0), 2.9e9, 3, 4);
    domain.send(events.slice(0, 2)).wait(2);
    domain.backend.advance(domain.now + 900);
    domain.send(events.slice(3)).wait(1).send([events[2]]);
    expect([findingsOf(domain), domain.counts.missingEvents]).toEqual([[], 0]);
  });

  test('from an agent that catches up, on the link before it either', () => {
    const { domain, next } = established();
    domain.dead.add(4);
    domain.send(trips(5, next)).wait(8).dead.clear();
    domain.send(without(trips(5, next), 1, 2, 3)).wait();
    expect(domain.topology().links[2]).toMatchObject({ packets: 15, uncertain: 0 });
  });

  test('from a link that was learnt while the router in its middle had no agent', () => {
    const domain = [1, 3, 4].reduce((all, node) => named(all, node), new Domain()).wait(1);
    const packets = (from) => trips(10, (n) => unnumbered(trip(from + n, { at: from * 1e9 })));
    expect(
      domain
        .send(without(packets(0), 2))
        .wait()
        .topology().links,
    ).toMatchObject([{ to: 3, silentNodes: 1 }, {}]);
    named(domain, 2).wait().send(packets(10)).wait();
    expect(domain.topology().links.map(({ from, to }) => `${from}>${to}`)).toEqual(['1>2', '2>3', '3>4']);
    expect(findingsOf(named(domain, 1, [2]))).toMatchObject([{ cause: 'link-down', nodes: [1, 2] }]);
  });

  test('from a TCP connection that moves by itself, long after other flows were rerouted', () => {
    const { domain, next } = established();
    const tcp = (n, path) => next(n, { protocol: 6, flowId: 7, path });
    domain.send(trips(10, (n) => [...next(n, { path: [1, 3, 4] }), ...tcp(n, [1, 2, 3, 4])]));
    const [{ lastSeen }] = findingsOf(domain);
    domain
      .wait()
      .send(trips(10, (n) => tcp(10 + n, [1, 3, 4])))
      .wait(1)
      .send(next(0, { flowId: 8 }));
    expect(findingsOf(domain)).toMatchObject([{ cause: 'rerouted', lastSeen }]);
  });

  test('from a collector that starts before the templates come round again', () => {
    const domain = new Domain();
    domain.exporter(4).events(trip(0).slice(3));
    for (let second = 0; second < 5; second++) {
      domain.send(trip(second, { at: second * 1e9 }));
      domain.dead.add(4);
      domain.wait(1).dead.clear();
    }
    expect(domain.topology().findings).toEqual([]);
    expect(domain.counts.uncertain).toBeGreaterThan(0);
  });
});
