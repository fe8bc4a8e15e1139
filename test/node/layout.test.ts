/** Holds what TypeScript knows of the datapath's structures to the BTF of a real compilation. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { MODES } from '../../src/node/config/types';
import { LIMITS } from '../../src/node/limits';
import { CONSTANTS, COUNTERS, LAYOUT } from '../../src/node/state/layout';
import { EVENT_KINDS, ROLES } from '../../src/protocol/event';
import { RECORD, RECORD_FLAGS } from '../../src/protocol/record';
import { useScratch } from '../support/network';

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

test('constants and limits', () => {
  expect(constants()).toMatchObject({
    ...CONSTANTS,
    EVENT_HAS_PORTS: RECORD_FLAGS.hasPorts,
    EVENT_LONG: RECORD_FLAGS.long,
    MAX_EXPORTS: LIMITS.exportPorts + LIMITS.collectors,
    ...Object.fromEntries(
      ['interfaces', 'namespaces', 'schemas', 'schemaBytes', 'routes', 'routeChain', 'flows'].map((name) => [
        `MAX_${snake(name).toUpperCase()}`,
        LIMITS[name],
      ]),
    ),
  });
});

test('lists, in their order', () => {
  const spelt = (prefix: string, names: readonly string[]) =>
    names.map((name) => `${prefix}_${snake(name)}`.toUpperCase());
  expect(namesOf('counter')).toEqual(
    Object.entries(COUNTERS).flatMap(([group, names]) => spelt(group, names)),
  );
  expect(namesOf('event_kind')).toEqual(spelt('kind', EVENT_KINDS));
  expect(namesOf('event_role')).toEqual(spelt('role', ROLES));
  expect(namesOf('route_mode')).toEqual(spelt('mode', MODES));
});
