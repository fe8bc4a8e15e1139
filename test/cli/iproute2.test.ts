import { ioamctl } from '../support/cli';
import { useNetwork } from '../support/network';

const network = useNetwork('tc', { routers: 2 });
const on = (member: string, line: string) => ioamctl(`--netns ${network.lab.netns(member)} ${line}`);
const DONE = { status: 0, stdout: '', stderr: '' };

test("the patched iproute2's lines mark packets, and leave the routing table alone", async () => {
  const { lab } = network;
  const table = lab.run('r1', 'ip -6 route');
  for (const line of [
    'namespace add 7 wide 0x12345678 data 0x1234',
    'schema add 21 help',
    'schema add 22 -',
    'namespace set 7 schema 21',
  ])
    expect(on('r1', line)).toEqual(DONE);
  const route =
    'route add fd00:3::/64 encap ioam6 freq 1/2 mode encap tunsrc fd00:2::1 tundst fd00:2::2 ' +
    'dex ext-flags 0x40 trace-type 0x042002 ns 7 via fd00:2:0::2 dev to-r2';
  expect(on('r1', route)).toEqual({ ...DONE, stderr: expect.stringContaining('give --sample flows') });
  expect(await lab.node('r1').route.show()).toEqual([
    {
      prefix: 'fd00:3::/64',
      ns: 7,
      traceType: '0x042002',
      extFlags: '0x40',
      freq: '1/2',
      mode: 'encap',
      tunsrc: 'fd00:2::1',
      tundst: 'fd00:2::2',
      optionType: '0x31',
    },
  ]);
  expect((await lab.node('r1').schema.show())[1]).toEqual({ id: 22, data: '-' });
  const snapshot = { schemaId: 21, data: Buffer.from('help').toString('hex') };
  const data = { namespaceData: 0x1234, namespaceDataWide: 0x12345678n, snapshot };
  const [events] = await network.eventsDuring(() => network.datagrams({ count: 4 }));
  expect(events).toMatchObject([0, 1].map((sequence) => ({ sequence, data })));
  expect(lab.run('r1', 'ip -6 route')).toBe(table);

  for (const line of ['route del fd00:3::/64 via fd00:2::2 dev to-r2', 'namespace set 7 schema none'])
    expect(on('r1', line)).toEqual(DONE);
  const { routes, namespaces } = await lab.node('r1').config();
  expect([routes, namespaces.some(({ schema }) => schema)]).toEqual([[], false]);
});

test.each([
  ['fd00:3::/64', 'dev to-source', 'goes via fd00:2::2 dev to-r2, not dev to-source'],
  ['fd00:3::/64', 'via fd00:2::9', 'not via fd00:2::9'],
  ['cd00::/64', 'dev to-r2', 'has no route'],
  ['fd00:2::/64', 'dev to-r2 metric 5', 'metric had no effect'],
])('%s %s gets a warning', (prefix, words, warning) => {
  const { status, stderr } = on('r1', `route replace ${prefix} encap ioam6 dex ns 123 ${words}`);
  expect([status, stderr.split('\n')]).toEqual([0, [expect.stringContaining(warning), '']]);
});

const route = (words: string) => `route add cd01::/64 encap ioam6 ${words}`;

test.each([
  ['N over a million', route('freq 1/1000001 dex ns 123'), '1 <= K <= N <= 1000000'],
  ['auto without tundst', route('mode auto dex ns 123'), 'needs tundst'],
  ['inline with tundst', route('tundst db02::1 dex ns 123'), 'makes no tunnel'],
  ['a trace', route('trace prealloc type 0x800000 ns 123 size 12'), 'DEX only'],
  ['no dex', route('ns 123'), 'the iproute2 form is'],
  ['no namespace', route('dex trace-type 0x800000'), 'needs an IOAM namespace'],
  ['a word twice', route('dex ns 123 ns 0'), 'given twice'],
  ['a word and its option', route('dex ns 123 --ns 0'), 'both given'],
  ['a word without its value', route('dex ns'), 'needs a value'],
  ['a routing table', route('dex ns 123 table 5'), 'unexpected word "table"'],
  ['a bad gateway', route('dex ns 123 via 10.0.0'), 'via must be an IP address'],
  ['1021 bytes of schema', `schema add 5 ${'x'.repeat(1021)}`, 'at most 1020 bytes'],
])('%s is refused in one line, and changes nothing', async (_, line, cause) => {
  const before = await network.lab.node('r1').config();
  const { status, stderr } = on('r1', line);
  expect([status, stderr.split('\n')]).toEqual([2, [expect.stringContaining(cause), '']]);
  expect(await network.lab.node('r1').config()).toEqual(before);
});

test("import lays the kernel's own settings over the node's", async () => {
  const { lab } = network;
  const node = lab.node('r2');
  await node.apply({
    version: 1,
    interfaces: [{ name: 'to-sink', edge: true, id: 5 }],
    namespaces: [{ id: 8, data: 1, timestamp: 'ptp' }, { id: 10 }],
  });
  expect(on('r2', 'import').stdout).toMatch(/^no changes/);
  for (const line of [
    'namespace add 8 data 0x1234 wide 0xfedcba9876543211',
    'namespace add 9',
    'schema add 21 hello',
    'namespace set 8 schema 21',
  ])
    lab.run('r2', `ip ioam ${line}`);
  for (const [path, value] of Object.entries({
    ioam6_id: 77,
    ioam6_id_wide: '72057594037927681',
    'conf/to-r1/ioam6_enabled': 1,
    'conf/to-r1/ioam6_id': 11,
    'conf/to-sink/ioam6_enabled': 1,
    'conf/lo/ioam6_enabled': 1,
  }))
    lab.sysctl('r2', `ipv6/${path}`, value);

  const before = await node.config();
  expect(on('r2', 'import --dry-run').stdout).toMatch(/\+ interface to-r1.*5 changes to make/s);
  expect(await node.config()).toEqual(before);
  expect(JSON.parse(on('r2', 'import --json').stdout).changes.length).toBe(5);
  expect(await node.config()).toEqual({
    ...before,
    node: { ...before.node, id: 77, idWide: 0xffffffffffff01n },
    interfaces: [...before.interfaces, { name: 'to-r1', edge: false, hook: 'tc', id: 11 }],
    namespaces: [
      { id: 8, data: 0x1234, wide: 0xfedcba9876543211n, timestamp: 'ptp', schema: 21 },
      { id: 10, timestamp: 'posix' },
      { id: 9, timestamp: 'posix' },
    ],
    schemas: [{ id: 21, data: 'hello' }],
  });
  expect((await node.import()).changes).toEqual([]);
});
