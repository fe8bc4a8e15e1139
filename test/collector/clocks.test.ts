import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import fc from 'fast-check';
import { startCollector } from '../../src/collector/start';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { range } from '../support/range';
import { backAndForth, type Conditions, clockOf, ONE_WAY, play } from './clocks';
import { byNode, Domain, delayed, EPOCH, Exporter, HOP_NS, perHop, trip, trips, without } from './domain';

const jitter = (_from, _to, _at, dice) => dice.between(0, 10_000);
const said = ({ findings }) => findings.map(({ cause, nodes }) => `${cause} ${nodes}`);
const hop = ({ links }, from: number, to: number) =>
  links.find((link) => link.from === from && link.to === to);

/** The topology after that many seconds, and all that was said on the way there. */
function playedFor(seconds: number, conditions: Conditions) {
  const domain = new Domain();
  const ever = new Set<string>();
  play(domain, 0, seconds, conditions, () => {
    for (const finding of said(domain.topology())) ever.add(finding);
  });
  return { domain, topology: domain.topology(), ever: [...ever].sort() };
}

describe('with traffic both ways', () => {
  test('any offsets, drifts and a step leave every delay right within 50 µs, and the bounds true', () => {
    const clock = fc.record({
      offset: fc.integer({ min: -5e7, max: 5e7 }),
      ppm: fc.integer({ min: -30, max: 30 }),
    });
    const step = fc.record({
      node: fc.integer({ min: 1, max: 4 }),
      at: fc.integer({ min: 2000, max: 6000 }),
      size: fc.integer({ min: -50, max: 50 }),
    });
    fc.assert(
      fc.property(
        fc.array(clock, { minLength: 4, maxLength: 4 }),
        step,
        fc.constantFrom(0, 3e6),
        (errors, { node, at, size }, length) => {
          const clocks = Object.fromEntries(
            errors.map(({ offset, ppm }, index) => [
              index + 1,
              clockOf(offset, ppm, [at * 1e6, index + 1 === node ? size * 1e6 : 0]),
            ]),
          );
          const { domain, topology, ever } = playedFor(16, {
            clocks,
            wait: (...given) => length + jitter(...given),
          });
          expect(ever.filter((finding) => !finding.startsWith('clock'))).toEqual([]);
          for (const { hops } of domain.flows()) {
            for (const { delayNs, delayAboveFloor } of hops) {
              expect(delayAboveFloor).toBe(false);
              expect(delayNs.min).toBeGreaterThan(length + HOP_NS - 50_000);
              expect(delayNs.max).toBeLessThan(length + 2 * HOP_NS + 50_000);
            }
          }
          const truths = range(4).map((index) => clocks[index + 1](16e9));
          const middle = truths[topology.nodes.findIndex(({ clock }) => clock.offsetNs === 0)];
          for (const { id, clock } of topology.nodes) {
            expect(Math.abs(clock.offsetNs - (truths[id - 1] - middle))).toBeLessThanOrEqual(clock.errorNs);
            expect(clock.errorNs).toBeLessThan(3 * (length + 50_000));
          }
        },
      ),
      { seed: 9326, numRuns: 20 },
    );
  });

  test.each([1, 2, 4].flatMap((node) => [5e7, -2e6, 1e5].map((offset) => [node, offset])))(
    'node %d, off by %d ns, is named alone',
    (node, offset) => {
      const { topology, ever } = playedFor(10, { clocks: { [node]: clockOf(offset) }, wait: jitter });
      expect(ever).toEqual([`clock ${node}`]);
      for (const { id, clock, clockUnsynchronised } of topology.nodes) {
        expect(clockUnsynchronised).toBe(id === node);
        expect(Math.abs(clock.offsetNs - (id === node ? offset : 0))).toBeLessThan(5000);
      }
    },
  );

  test.each([3e6, -3e7, 37e9, -37e9, -3e9])(
    'a step of %d ns names only its node, and delays come back',
    (step) => {
      const { topology, ever } = playedFor(50, {
        clocks: { 2: clockOf(0, 30, [6.1e9, step]) },
        wait: jitter,
        perSecond: 20,
      });
      expect(ever).toEqual(['clock 2']);
      expect(topology.nodes[1].clock).toMatchObject({ driftPpm: expect.closeTo(30, -0.5) });
      for (const { recent, delayNs } of topology.links)
        expect([recent.delayNs.p50 > 0, delayNs.p99 < 70_000]).toEqual([true, true]);
    },
  );

  test.each([30, -30, 60])('the drift is learnt anew when neighbours at %d ppm both turn round', (ppm) => {
    const turning = (rate) => (at) => (rate * Math.abs(at - 1e10)) / 1e6;
    const clocks = { 2: turning(ppm), 3: turning(-ppm) };
    const { topology, ever } = playedFor(35, { clocks, wait: jitter, perSecond: 20 });
    expect(ever.filter((finding) => !finding.startsWith('clock'))).toEqual([]);
    for (const { id, clock } of topology.nodes) {
      const error = Math.abs(clock.offsetNs - (clocks[id]?.(35e9) ?? 0));
      expect(error).toBeLessThanOrEqual(Math.min(clock.errorNs, 15_000));
    }
    for (const { recent } of topology.links) expect(recent.delayNs.p99).toBeLessThan(2 * HOP_NS + 50_000);
  });

  test('of two nodes, neither is blamed', () => {
    const { topology } = playedFor(6, {
      paths: [
        [1, 2],
        [2, 1],
      ],
      clocks: { 2: clockOf(2e6) },
    });
    expect(topology.findings).toMatchObject([
      { nodes: [1, 2], text: expect.stringContaining('nothing tells which') },
    ]);
  });

  test.each([
    ['comes later', 5e9, { 3: clockOf(-4e7, 30) }, ['clock 3', 'slow 2,3']],
    ['has always been there', 0, {}, ['slow 2,3']],
  ])(
    'a queue in one direction that %s is no fault of a clock, nor of the other direction',
    (_, from, clocks, expected) => {
      const wait = (a, b, at, dice) => (a === 2 && b === 3 && at >= from ? dice.between(2e7, 2.1e7) : 0);
      const { topology, ever } = playedFor(60, { clocks, wait, perSecond: 20 });
      expect(ever).toEqual(expected);
      expect(hop(topology, 2, 3).recent.delayNs.p50 / 2.05e7).toBeCloseTo(1, 0.8);
      expect(hop(topology, 3, 2).delayNs.p99).toBeLessThan(60_000);
    },
  );

  test.each([
    ['a clock that is nearly right', {}, 3e4, /2 .* → node 3 .* is slow: packets take (19|2\d)/],
    [
      'other links that tell the clocks',
      {
        paths: [
          [1, 2, 3, 4],
          [4, 3, 2, 1],
          [2, 5, 3],
          [3, 5, 2],
        ],
      },
      2e6,
      /2 .* → node 3 .* is slow: packets take (19|2\d)/,
    ],
    ['neither', {}, -2e6, /slow there and back/],
  ])('a steady queue that has always been there is one finding, with %s', (_, more, offset, text) => {
    const wait = (from, to, _at, dice) => (from === 2 && to === 3 ? dice.between(2e7, 2.02e7) : 0);
    const { topology } = playedFor(10, { clocks: { 3: clockOf(offset) }, wait, ...more });
    expect(topology.findings.filter(({ cause }) => cause === 'slow')).toMatchObject([
      { text: expect.stringMatching(text) },
    ]);
  });

  test.each([5e6, -5e6])(
    'a step of %d ns on a noisy way that nothing comes back by is no slow link',
    (step) => {
      const wait = (_from, _to, _at, dice) => dice.between(0, 5e5);
      const { ever } = playedFor(20, {
        paths: [
          [1, 2, 4],
          [4, 3, 1],
        ],
        clocks: { 2: clockOf(0, 0, [8.1e9, step]) },
        wait,
      });
      expect(ever).toEqual(['clock 2']);
    },
  );

  test('a way back through another spine still bounds the clocks', () => {
    const { topology, ever } = playedFor(8, {
      paths: [
        [1, 2, 4],
        [4, 3, 1],
      ],
      clocks: { 2: clockOf(3e6) },
    });
    expect(ever).toEqual(['clock 2']);
    expect(Math.abs(topology.nodes[1].clock.offsetNs - 3e6)).toBeLessThanOrEqual(
      topology.nodes[1].clock.errorNs,
    );
  });
});

describe('with traffic one way', () => {
  test.each([5e7, -5e7])(
    'a clock that is off by %d ns makes its own hops above the floor, and no others',
    (offset) => {
      const { domain, topology, ever } = playedFor(10, {
        paths: ONE_WAY,
        clocks: { 2: clockOf(offset, 30) },
      });
      expect(ever).toEqual(['clock 2']);
      expect(topology.links.map(({ delayAboveFloor }) => delayAboveFloor)).toEqual([true, true, false]);
      const [flow] = domain.flows();
      expect(perHop(flow, 'delayNs')).toMatchObject({
        '1>2': { p50: expect.closeTo(0, -4) },
        '3>4': { max: HOP_NS },
      });
      expect(flow).toMatchObject({ delayAboveFloor: false, delayNs: { p50: 3 * HOP_NS } });
      expect(domain.journeys()[0].stops.map(({ elapsedAboveFloor }) => elapsedAboveFloor)).toEqual([
        false,
        true,
        true,
        false,
      ]);
    },
  );

  test.each([
    ['ahead', clockOf(2e7), []],
    ['stepped ahead', clockOf(0, 0, [5.1e9, 2e7]), []],
    ['behind', clockOf(-2e7), ['clock 4']],
    ['far ahead', clockOf(37e9), ['clock 4']],
  ])('a last node that is %s makes no hop slow', (_, clock, expected) => {
    const { topology, ever } = playedFor(15, { paths: ONE_WAY, clocks: { 4: clock }, wait: jitter });
    expect(ever).toEqual(expected);
    expect(topology.nodes[3].clock?.errorNs ?? Number.POSITIVE_INFINITY).toBeGreaterThan(1e9);
    expect(hop(topology, 3, 4)).toMatchObject({
      delayAboveFloor: true,
      delayErrorNs: null,
      delayNs: { p99: expect.closeTo(0, -5) },
    });
  });

  test('a queue is still found, and its delay is said to be above the floor', () => {
    const wait = (from, _to, at, dice) => (from === 3 && at > 3e9 ? dice.between(2e7, 2.2e7) : 0);
    const { topology } = playedFor(20, { paths: ONE_WAY, clocks: { 4: clockOf(5e7) }, wait });
    expect(topology.findings).toMatchObject([
      {
        kind: 'delay',
        nodes: [3, 4],
        text: expect.stringMatching(/take (19|2\d)(\.\d)? ms above its floor/),
      },
    ]);
  });

  test('a link that becomes longer is slow, where the hops around it show that no clock has moved', () => {
    const wait = (from, _to, at) => (from === 2 && at > 5e9 ? 2e7 : 0);
    expect(playedFor(20, { paths: ONE_WAY, wait }).ever).toEqual(['slow 2,3']);
  });

  test('a few slow packets in a hundred are tail delay', () => {
    const events = trips(1000, (n) => delayed(trip(n), n % 50 === 9 ? 2e8 : 0, 3, 4));
    expect(new Domain().send(events).wait().topology().findings).toMatchObject([
      { cause: 'slow', nodes: [2, 3], packets: 20, text: expect.stringContaining('tail delay') },
    ]);
  });

  test('a packet that really takes two seconds is timed', () => {
    const events = [...trip(0), ...delayed(trip(1), 2e9, 4)];
    const domain = new Domain()
      .send(events.slice(0, 7))
      .wait(2)
      .send(without(events.slice(4), 1, 2, 3));
    expect(domain.flow()).toMatchObject({ delayNs: { max: 2e9 + 3 * HOP_NS }, clocksUnsynchronised: false });
  });
});

test('recordings of any age give what the live collector gave', async () => {
  const conditions = {
    clocks: { 3: clockOf(2e7, -30) },
    wait: (from, _to, at, dice) => (from === 1 && at > 4e9 ? dice.between(3e7, 4e7) : 0),
  };
  const directory = scratchDirectory();
  const recorded = byNode(backAndForth(0)).map(([node]) => {
    const exporter = new Exporter(node);
    const messages = range(12).flatMap((second) =>
      exporter.events(
        backAndForth(second, conditions).filter(({ nodeId }) => nodeId === node),
        (EPOCH + second) * 1000,
      ),
    );
    writeFileSync(join(directory, `${node}`), Buffer.concat(messages));
    return join(directory, `${node}`);
  });
  const collector = await startCollector({ files: recorded });
  afterTest(() => collector.close());
  const figures = (topology) => [
    said(topology),
    topology.links.map(({ delayNs, recent }) => [delayNs, recent.packets > 0]),
  ];
  const live = play(new Domain(), 0, 12, conditions).wait(3).topology();
  expect(said(live)).toEqual(['slow 1,2', 'clock 3']);
  expect(figures(await collector.topology())).toEqual(figures(live));
});
