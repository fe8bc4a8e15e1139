import { Dice } from '../support/dice';
import { range } from '../support/range';
import { HEALTHY, type Made, numbered, START_MS, startTable, summarize, totalOf } from './table';

const at = (...events: [sequence: number, ms: number][]): Made[] =>
  events.map(([sequence, ms]) => ({ sequence, ms }));
const OTHER = { srcPort: 40_001 };

test.each<[string, Made[], object]>([
  ['one in ten lost', numbered(range(1000).filter((number) => number % 10 !== 5)), { missing: 100 }],
  ['the first packet seen of an old flow', numbered([5000, 5001]), {}],
  ['numbers from before the first', at([5, 3], [2, 1], [0, 0], [6, 4]), {}],
  ['a wrap', numbered([2 ** 32 - 2, 2 ** 32 - 1, 0, 1]), {}],
  ['a loss across the wrap', numbered([2 ** 32 - 2, 2]), { missing: 3 }],
  [
    'a late number across the sign bit',
    numbered([2 ** 31 - 2, 2 ** 31 + 1, 2 ** 31]),
    { missing: 1, reordered: 1 },
  ],
  ['an aggregate that comes in pieces', numbered([0, 1, 1, 1, 2, 1, 2, 3]), {}],
  ['rings that are read out of order', at([0, 0], [3, 3], [4, 4], [1, 1], [2, 2]), {}],
  ['true reordering', numbered([0, 3, 2, 1, 4, 6, 5]), { reordered: 3 }],
  ['a gap that is filled in the middle', numbered([0, 10, 5, 2, 8, 5]), { missing: 6, reordered: 3 }],
  ['packets that pass twice', numbered([0, 1, 0, 2, 1, 3, 2, 3]), {}],
  ['a loss among packets that pass twice', numbered([0, 2, 0, 3, 2, 3]), { missing: 1 }],
  ['numbers that start again', at([900, 0], [901, 1], [0, 2000], [1, 2001], [3, 2002]), { missing: 1 }],
  ['numbers that start again at once', numbered([900_000, 900_001, 0, 1, 3]), { missing: 1 }],
  ['numbers that start again from past 2^31', numbered([3e9, 3e9 + 1, 0, 1]), {}],
  ['a straggler that looks like a new start', at([0, 0], [1, 1], [2, 2], [3, 3], [1, 2000], [4, 2001]), {}],
  [
    'stragglers with numbers between them',
    [...numbered(range(50)), ...at([10, 2000], [20, 2001])],
    { uncertain: 9 },
  ],
  ['a flow that moves away and comes back', at([0, 0], [1, 1], [502, 5000]), { missing: 500 }],
  ['a gap at the node that gives the numbers', numbered([0, 3, 1], { role: 'encap' }), { uncertain: 1 }],
  ['packets without a flow ID', numbered([0, 2], { flowId: null }), { missing: 1 }],
  [
    'flows without an ID',
    [0, 1, 2].flatMap((n) => [
      { sequence: n, flowId: null },
      { sequence: n + 70, flowId: null, ...OTHER },
    ]),
    {},
  ],
  ['packets without numbers', range(3).map(() => ({ sequence: null })), {}],
  [
    'one ID in two namespaces',
    [...numbered([0, 2]), ...numbered([0, 1, 2], { namespace: 7 })],
    { missing: 1 },
  ],
  ['a fixed ID', range(20).map((sequence) => ({ sequence, srcPort: sequence % 4 })), {}],
  [
    'a fixed ID of which some flows go elsewhere',
    range(21)
      .filter((n) => n % 4 < 2)
      .map((sequence) => ({ sequence, srcPort: sequence % 4 })),
    { uncertain: 10 },
  ],
  [
    'a fixed ID whose flows overtake each other',
    [...numbered([0, 2]), { sequence: 1, ...OTHER }, { sequence: 4 }, { sequence: 3, ...OTHER }],
    {},
  ],
  ['a fixed ID with a reordered flow', [{ sequence: 0, ...OTHER }, ...numbered([1, 3, 2])], { reordered: 1 }],
  [
    'two marking nodes with one ID',
    range(50).flatMap((n) => [{ sequence: 700 + n }, { sequence: n, ...OTHER }]),
    {},
  ],
  ['two marking nodes with one ID and 5-tuple', range(50).flatMap((n) => numbered([700_000 + n, n])), {}],
])('%s', (_case, events, figures) => {
  expect(totalOf(summarize(events))).toEqual({ ...HEALTHY, packets: events.length, ...figures });
});

test('a marking node that joins far ahead of another with the same ID blames nobody', () => {
  const events = range(50).flatMap((n) => [{ sequence: n }, { sequence: 700 + n, ...OTHER }]);
  expect(totalOf(summarize(events))).toMatchObject({ packets: 100, missing: 0, reordered: 0 });
});

test("a number is waited for across an interval's end, and is then reported without more packets", () => {
  const { add, end } = startTable();
  add(at([0, 0], [3, 3]));
  expect(totalOf(end(200))).toEqual({ ...HEALTHY, packets: 2 });
  // As of a followed packet that no hook met again.
  add(at([1, 1]));
  expect(totalOf(end(100))).toEqual({ ...HEALTHY, packets: 1 });
  expect(end(100)).toMatchObject([{ packets: 0, missing: 1 }]);
  expect(end()).toEqual([]);
});

test('only a gap in which events went unseen is uncertain', () => {
  const { add, end, blink } = startTable();
  add(numbered([0, 2]));
  expect(totalOf(end())).toMatchObject({ missing: 1, uncertain: 0 });
  blink();
  add(at([50, 30_000]), numbered([51, 53]));
  expect(totalOf(end())).toMatchObject({ missing: 1, uncertain: 47 });
});

test('gaps are uncertain if there is no room to wait for them, at the very end, or if the clock went back', () => {
  const small = startTable({ limits: { flows: 4, gaps: 4 } });
  small.add(numbered([0, 2, 4, 6, 8, 10, 20, 15]));
  expect(totalOf(small.end())).toMatchObject({ missing: 3 + 4, uncertain: 2 + 4 });

  const { table, add, end } = startTable();
  add(numbered([0, 2]));
  table.giveUp();
  add(numbered([5]));
  table.judge(START_MS - 9000, START_MS - 10_000, START_MS - 9000);
  expect(totalOf(end(0))).toMatchObject({ missing: 0, uncertain: 3 });
});

test.each([1, 2, 3])('random loss, reordering and reading order give exact sums, seed %i', (seed) => {
  const dice = new Dice(seed, 'summaries');
  const [flows, count] = [5, 1000];
  const arrived = range(flows).flatMap((flowId) =>
    range(count)
      .filter((number) => number === 0 || number === count - 1 || !dice.chance(0.2))
      .map((number) => {
        const ms = number + (number > 0 && dice.chance(0.1) ? dice.between(1, 50) : 0);
        const readAt = ms + (number > 0 && dice.chance(0.2) ? dice.between(1, 200) : 0);
        return { flowId, sequence: (2 ** 32 - 500 + number) % 2 ** 32, ms, readAt };
      }),
  );
  arrived.sort((a, b) => a.readAt - b.readAt);
  const { add, end } = startTable();
  const rows = range(Math.ceil(arrived.length / 300)).flatMap((index) => {
    add(arrived.slice(300 * index, 300 * index + 300));
    return end(0);
  });
  expect(totalOf([...rows, ...end()])).toMatchObject({
    packets: arrived.length,
    missing: flows * count - arrived.length,
    uncertain: 0,
  });
});
