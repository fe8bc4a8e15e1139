import { IDLE_MS } from '../../src/node/summary/table';
import { range } from '../support/range';
import { HEALTHY, type Made, numbered, startTable, summarize, totalOf } from './table';

const IPV4 = { src: '10.1.0.1', dst: '10.5.0.2' };
const drop = (more: Made = {}): Made => ({ kind: 'drop', ...more });
const QUEUED = { reason: 'QDISC_DROP', egressIndex: 3 };

test('a flow has its key and figures, and no key for what its packets lack', () => {
  const bare = { flowId: null, sequence: null, srcPort: null, dstPort: null, protocol: 58, ...IPV4 };
  expect(summarize(numbered([0, 1], { flowId: 2 ** 32 - 1 }), [bare])).toStrictEqual([
    {
      namespace: 123,
      flowId: 2 ** 32 - 1,
      src: 'fd00:1::1',
      dst: 'fd00:5::2',
      protocol: 17,
      srcPort: 40_000,
      dstPort: 7000,
      packets: 2,
      bytes: 344,
      ...HEALTHY,
      role: 'transit',
    },
    { namespace: 123, ...IPV4, protocol: 58, packets: 1, bytes: 172, ...HEALTHY, role: 'transit' },
  ]);
});

test.each<[string, Made, number]>([
  ['TCP', { protocol: 6, length: 72 + 10_000 }, 10_720],
  ['UDP', { length: 48 + 10_000 }, 10_480],
  ['TCP over IPv4', { protocol: 6, length: 52 + 10_000, ...IPV4 }, 10_520],
])('an aggregate of %s counts as its segments, each with its headers', (_case, event, bytes) => {
  expect(summarize(numbered([0, 1], { segments: 10, ...event }))).toMatchObject([
    { packets: 20, bytes: 2 * bytes, ...HEALTHY },
  ]);
});

test.each<[string, Made[], number, number]>([
  ['a drop alone', [{ sequence: 0 }, drop({ sequence: 1 }), { sequence: 2 }], 3, 1],
  ['a drop after its dex', [...numbered([0, 1, 2]), drop({ sequence: 1, ...QUEUED })], 3, 1],
  [
    'a drop that is read before its dex',
    [{ sequence: 0 }, drop({ sequence: 1, ...QUEUED }), { sequence: 1 }],
    2,
    1,
  ],
  ['a drop that comes after later packets', [...numbered([0, 2]), drop({ sequence: 1 })], 3, 1],
  [
    'a drop that comes before earlier packets',
    [{ sequence: 0 }, drop({ sequence: 2 }), { sequence: 1 }],
    3,
    1,
  ],
  [
    "a drop at the last node's socket",
    [{ role: 'decap' }, drop({ role: 'decap', reason: 'NO_SOCKET' })],
    1,
    1,
  ],
  [
    'the pieces of an aggregate, dropped after a tunnel',
    [{ role: 'decap', sequence: 6 }, ...range(3).map(() => drop({ role: 'decap' }))],
    4,
    3,
  ],
  ['one piece of an aggregate', [{}, drop(), {}], 3, 1],
  ['part of an aggregate in the queue', [{ segments: 10 }, drop(QUEUED), drop(QUEUED)], 10, 2],
  [
    'a drop before marking',
    [
      { role: 'encap', sequence: 0 },
      drop({ role: 'encap', sequence: null, egressIndex: 3 }),
      { role: 'encap', sequence: 1 },
    ],
    3,
    1,
  ],
  [
    'drops without numbers',
    [
      { sequence: null },
      drop({ sequence: null }),
      drop({ sequence: null, ...QUEUED }),
      drop({ sequence: null, egressIndex: 3, reason: 'NEIGH_FAILED' }),
    ],
    3,
    3,
  ],
])('%s counts each packet once', (_case, events, packets, dropped) => {
  expect(summarize(events)).toMatchObject([{ ...HEALTHY, packets, dropped }]);
});

test('reasons come with the most frequent first, and those past four as OTHER', () => {
  const [{ dropReasons }] = summarize([...'ABBBCDEF'].map((reason, sequence) => drop({ reason, sequence })));
  expect(Object.entries(dropReasons)).toEqual([
    ['B', 3],
    ['OTHER', 2],
    ['A', 1],
    ['C', 1],
    ['D', 1],
  ]);
});

test('delay and depth are of the events that have them, and of one interval', () => {
  const { add, end } = startTable();
  const traceType = 0xfa0000;
  add([
    { sequence: 0, traceType, transitDelay: 3000, queueDepth: 0 },
    { sequence: 1, traceType, transitDelay: 1000, queueDepth: 8 },
    { sequence: 2, traceType },
    { sequence: 3, traceType: 0xf40000, transitDelay: 9, queueDepth: 99 },
  ]);
  expect(end()).toMatchObject([
    { transitDelayNs: { min: 1000, mean: 2000, max: 3000 }, queueDepth: { mean: 4, max: 8 } },
  ]);
  add([{ sequence: 4, traceType, transitDelay: 2 ** 31 }]);
  const [flow] = end();
  expect(flow.transitDelayNs).toEqual({ min: 2 ** 31, mean: 2 ** 31, max: 2 ** 31 });
  expect(flow).not.toHaveProperty('queueDepth');
});

test('a trace counts as a packet without numbers, unless the packet has a dex event too', () => {
  const trace: Made = { kind: 'trace', role: 'decap', flowId: null, sequence: null };
  expect(
    summarize([{ ...trace, ms: 1 }, { role: 'decap', ms: 1 }, trace, trace, { role: 'decap', sequence: 8 }]),
  ).toMatchObject([
    { packets: 2, ...HEALTHY },
    { packets: 2, ...HEALTHY },
  ]);
});

test('filters choose flows, and make no gaps', () => {
  const events = [
    ...range(9).map(
      (sequence): Made => ({
        sequence,
        role: sequence % 2 ? 'decap' : 'transit',
        kind: sequence === 4 ? 'drop' : 'dex',
      }),
    ),
    ...range(9).map((sequence) => ({ sequence, flowId: 9, srcPort: 1 + (sequence % 3) })),
  ];
  const shown = (filter) => {
    const { add, end } = startTable({ filter });
    add(events);
    return end();
  };
  for (const filter of [{ kind: 'drop' }, { role: 'decap' }, { sport: 40_000, kind: 'dex' }])
    expect(shown(filter)).toMatchObject([{ ...HEALTHY, packets: 9, dropped: 1 }]);
  expect(shown({ port: 2, dst: 'fd00:5::/64' })).toMatchObject([{ ...HEALTHY, srcPort: 2, packets: 3 }]);
  expect(shown({ role: 'encap' })).toEqual([]);
  expect(() => shown({ prot: 6 })).toThrow('no key "prot"');
});

describe('a table of eight flows', () => {
  const limits = { flows: 8, gaps: 8 };
  const flows = (count: number, first = 0): Made[] =>
    range(count, first).map((flowId) => ({ flowId, srcPort: flowId }));

  test('counts what it leaves out, and takes new flows once others are idle', () => {
    const { table, add, end } = startTable({ limits });
    add(flows(11));
    expect([end().length, table.leftOut]).toEqual([8, 3]);
    end(2000);
    add(flows(3, 8));
    expect(
      end()
        .map(({ srcPort }) => srcPort)
        .sort(),
    ).toEqual([10, 8, 9]);
    end(IDLE_MS / 2);
    expect(table.size).toBe(3);
    end(IDLE_MS);
    expect([table.size, table.leftOut]).toEqual([0, 3]);
  });

  test('does not miss the numbers that a flow which it left out has taken', () => {
    const { add, end } = startTable({ limits });
    add(flows(8), [
      { flowId: 0, srcPort: 99, sequence: 8 },
      { flowId: 0, srcPort: 0, sequence: 9 },
    ]);
    expect(totalOf(end())).toMatchObject({ missing: 0, uncertain: 1 });
  });

  test('keeps room for the flows that a filter asks for', () => {
    const { table, add, end } = startTable({ limits, filter: { flow: [30, 31] } });
    add(flows(40));
    expect([end().length, table.leftOut]).toEqual([2, 0]);
  });
});

test('flows that come and go are found as long as they stay', () => {
  const { table, add, end } = startTable({ limits: { flows: 512, gaps: 8 } });
  for (const round of range(30)) {
    const flowIds = range(250, 100 * round);
    add(
      flowIds.map((flowId) => ({
        flowId,
        src: `fd00::${flowId + 1}`,
        sequence: 2 * round,
        ms: round * 40_000,
      })),
    );
    const rows = end(39_000);
    expect(rows.map(({ flowId, src }) => `${flowId} ${src}`).sort()).toEqual(
      flowIds.map((id) => `${id} fd00::${id + 1}`).sort(),
    );
    const { missing, uncertain } = totalOf(rows);
    expect([missing + uncertain, table.size]).toEqual([round === 0 ? 0 : 150, 250]);
  }
});
