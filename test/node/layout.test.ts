/** Holds what TypeScript knows of the datapath's structures to the BTF of a real compilation. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { MODES, SAMPLINGS } from '../../src/node/config/types';
import { LIMITS } from '../../src/node/limits';
import { CONSTANTS, COUNTERS, FEATURES, LAYOUT } from '../../src/node/state/layout';
import { EVENT_KINDS, ROLES } from '../../src/protocol/event';
import { RECORD, RECORD_FLAGS, TRAILER } from '../../src/protocol/record';
import { SUSPENSION_CAUSES } from '../../src/protocol/suspension';
import { useScratch } from '../support/cleanup';

const scratch = useScratch();
const HEADER = join(__dirname, '../../bpf/lib/layout.h');
let types: { name: string; size: number; members?; values? }[];

beforeAll(() => {
  // BTF has only the types that something uses.
  const uses = [...readFileSync(HEADER, 'utf8').matchAll(/^(struct|enum) (\w+) \{/gm)].map(
    ([, kind, name]) => `${kind} ${name} a_${name};`,
  );
  const includes = `/usr/include/${execFileSync('uname', ['-m']).toString().trim()}-linux-gnu`;
  execFileSync(
    'clang',
    [
      '-target',
      'bpf',
      '-g',
      '-c',
      '-idirafter',
      includes,
      '-include',
      HEADER,
      '-xc',
      '-',
      '-o',
      scratch('layout.o'),
    ],
    { input: uses.join('\n') },
  );
  types = JSON.parse(
    execFileSync('bpftool', ['-j', 'btf', 'dump', 'file', scratch('layout.o')], { encoding: 'utf8' }),
  ).types;
});

const find = (name: string) => types.find((type) => type.name === name);
const offsetsOf = (name: string) =>
  Object.fromEntries(find(name).members.map((member) => [member.name, member.bits_offset / 8]));
const constants = () =>
  Object.fromEntries(types.flatMap(({ values = [] }) => values.map(({ name, val }) => [name, val])));
const namesOf = (name: string) => find(name).values.map((value) => value.name);
const snake = (name: string) => name.replace(/[A-Z]/g, '_$&').toLowerCase();

test.each(Object.keys(LAYOUT))('struct %s', (name) => {
  expect({ size: find(name).size, ...offsetsOf(name) }).toMatchObject(LAYOUT[name]);
});

test('the event record', () => {
  const { seconds, nanoseconds, extFlags, flags, namespace, ...alike } = RECORD;
  const offsets = { ...offsetsOf('event'), ...offsetsOf('long_event') };
  expect(offsets).toMatchObject(
    Object.fromEntries(Object.entries(alike).map(([name, offset]) => [snake(name), offset])),
  );
  expect([seconds, nanoseconds, extFlags, flags, namespace]).toEqual([
    offsets.time,
    offsets.time + 4,
    offsets.trace_type + 3,
    offsets.node_id + 3,
    offsets.namespace_id,
  ]);
});

test("the event's trailer", () => {
  const { ingress, egress, share } = offsetsOf('event_trailer');
  const { sample_k: k, sample_n: n } = offsetsOf('share');
  expect(TRAILER).toEqual({
    ingress,
    egress,
    sampleK: share + k,
    sampleN: share + n,
    sampling: share + n + 3,
    size: find('event_trailer').size,
  });
  expect(constants().EVENT_HAS_TRAILER).toBe(RECORD_FLAGS.hasTrailer);
});

test('constants and limits', () => {
  expect(constants()).toMatchObject({
    ...CONSTANTS,
    EVENT_HAS_PORTS: RECORD_FLAGS.hasPorts,
    EVENT_LONG: RECORD_FLAGS.long,
    MAX_EXPORTS: LIMITS.exportPorts + LIMITS.collectors,
    ...Object.fromEntries(
      [
        'interfaces',
        'namespaces',
        'schemas',
        'schemaBytes',
        'routes',
        'routeChain',
        'suspensions',
        'pathMtus',
      ].map((name) => [`MAX_${snake(name).toUpperCase()}`, LIMITS[name]]),
    ),
  });
});

test('the features', () => {
  expect(find('feature').values).toEqual(
    Object.entries(FEATURES).map(([name, val]) => ({
      name: `FEATURE_${name.replace(/-/g, '_').toUpperCase()}`,
      val,
    })),
  );
});

test('lists, in their order', () => {
  const spelt = (prefix: string, names: readonly string[]) =>
    names.map((name) => `${prefix}_${snake(name)}`.toUpperCase());
  expect(namesOf('counter')).toEqual(COUNTERS.flatMap(([group, names]) => spelt(group, names)));
  expect(namesOf('event_kind')).toEqual(spelt('kind', EVENT_KINDS));
  expect(namesOf('event_role')).toEqual(spelt('role', ROLES));
  expect(namesOf('route_mode')).toEqual(spelt('mode', MODES));
  expect(namesOf('sampling')).toEqual(spelt('sample', SAMPLINGS));
  expect(namesOf('suspension_cause')).toEqual(
    spelt('cause', SUSPENSION_CAUSES).map((name) => name.replace('-', '_')),
  );
});

test('what lasts from release to release is as layout 1 has it', () => {
  const lasting = [
    'flow_key',
    'flow',
    'path_mtu',
    'cpu_state',
    'shared_state',
    'ledger',
    'document_chunk',
    'event',
    'long_event',
  ];
  const spelt = lasting.map(
    (name) => `${name} ${find(name).size}: ${Object.entries(offsetsOf(name)).flat().join(' ')}`,
  );
  expect(spelt).toMatchInlineSnapshot(`
[
  "flow_key 40: src 0 dst 16 src_port 32 dst_port 34 protocol 36 fixed_id 37 namespace_id 38",
  "flow 24: packets 0 last_seen 8 id 16 tag 20",
  "path_mtu 16: expires 0 mtu 8 unused 12",
  "cpu_state 520: counters 0 event_credit 512 credit_generation 516",
  "shared_state 136: next_flow_id 0 unused_a 4 rate_limit_due 64 unused_b 72 path_mtus_expire 128",
  "ledger 16: exported 0 dropped 8",
  "document_chunk 16384: text 0",
  "event 80: time 0 serial 8 trace_type 12 flow_id 16 sequence 20 namespace_id 24 kind 26 role 27 segments 28 protocol 30 hop_limit 31 src 32 dst 48 src_port 64 dst_port 66 length 68 node_id 72 ingress_id 76 egress_id 78",
  "long_event 128: event 0 transit_delay 80 queue_depth 84 namespace_data 88 reason 92 node_id_wide 96 namespace_data_wide 104 ingress_id_wide 112 egress_id_wide 116 schema_id 120 snapshot_length 124 trace_length 126 tail 128",
]
`);
});
