/**
 * What the commands cost on a node with 1,600 routes, and with ten times as many. Each figure is the median of a few
 * runs of the real command, from its start to its exit, in seconds of wall time and of CPU time.
 */
import { spawnSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import type { Config, RouteOptions } from '../src';
import { formDomain, LAB_NAMESPACE } from '../src/lab/domain';
import { Lab } from '../src/lab/lab';
import { line } from '../src/lab/topology';
import { configYaml } from '../src/node/config/file';
import { toJson } from '../src/protocol/values';
import { fileOf, machine, median } from './support/tools';

const SIZES = [1600, 16_000];
const TARGET_RATIO = 3;
const RUNS = Number(process.env.RUNS ?? 5);
const TICKS_PER_SECOND = 100;
const ADDED = '2001:db9::/48';
const TUNNEL = { mode: 'encap', tundst: 'fd00:2::2' } as const;

type Shape = (index: number) => Omit<RouteOptions, 'ns'> & { prefix: string };

/** With gaps between them, which makes twice as many ranges as routes. */
const site = (index: number): string => `2001:db8:${(2 * index).toString(16)}`;

const SHAPES: Record<string, Shape> = {
  '48': (index) => ({ prefix: `${site(index)}::/48` }),
  '64': (index) => ({ prefix: `${site(1)}:${(2 * index).toString(16)}::/64` }),
  '128': (index) => ({ prefix: `${site(index)}::1/128` }),
  nested: (index) => ({ prefix: `${site(index >> 3)}::/${48 + 4 * (index & 7)}` }),
  ipv4: (index) => ({ prefix: `10.${index >> 8}.${index & 255}.0/24`, ...TUNNEL }),
  'one-end': (index) => ({ prefix: `${site(index)}::/48`, ...TUNNEL }),
  'many-ends': (index) => ({
    prefix: `${site(index)}::/48`,
    ...TUNNEL,
    tundst: `fd00:2::1:${index.toString(16)}`,
  }),
  selectors: (index) => ({
    prefix: `${site(index >> 4)}::/48`,
    dev: 'to-sink',
    from: 'fd00:1::/64',
    protocol: 'udp',
    dport: 1 + (index & 15),
  }),
};

/** By name, each command's words and its input. Together they leave the node as it was. */
function commandsFor(config: Config): Record<string, [words: string, input?: string]> {
  return {
    'route add': [`route add ${ADDED} --ns ${LAB_NAMESPACE}`],
    'route del': [`route del ${ADDED}`],
    'route show': ['route show'],
    detach: ['detach to-source'],
    attach: ['attach to-source --edge'],
    refresh: ['refresh'],
    import: ['import'],
    'apply YAML': ['apply -', configYaml(config)],
    'apply JSON': ['apply -', toJson(config)],
    config: ['config'],
    status: ['status'],
    stats: ['stats'],
    doctor: ['doctor'],
  };
}

interface Cost {
  wall: number;
  cpu: number;
}

/** Of the children that have ended. */
function childCpuSeconds(): number {
  const [user, system] = readFileSync('/proc/self/stat', 'latin1').split(') ')[1].split(' ').slice(13, 15);
  return (Number(user) + Number(system)) / TICKS_PER_SECOND;
}

function costOf(lab: Lab, words: string, input?: string): Cost {
  const [start, cpuBefore] = [performance.now(), childCpuSeconds()];
  const { status, stderr } = lab.node('r1').netns.run(() =>
    spawnSync(process.execPath, [fileOf('dist/cli/main.js'), ...words.split(' ')], {
      input,
      maxBuffer: 1 << 26,
    }),
  );
  if (status !== 0) throw new Error(`"${words}" failed, so the run does not count: ${stderr}`);
  return { wall: (performance.now() - start) / 1000, cpu: childCpuSeconds() - cpuBefore };
}

async function measure(shape: Shape, size: number): Promise<Record<string, Cost[]>> {
  const lab = await Lab.create(line(1));
  try {
    const node = lab.node('r1');
    await formDomain(lab, 'tc');
    await node.attach('to-sink');
    lab.run('r1', 'ip route add default dev to-sink');
    const routes = Array.from({ length: size }, (_, index) => ({ ns: LAB_NAMESPACE, ...shape(index) }));
    await node.apply({ ...(await node.config()), routes });
    const commands = Object.entries(commandsFor(await node.config()));
    const costs: Record<string, Cost[]> = {};
    for (let run = 0; run < RUNS; run++)
      for (const [name, command] of commands) costs[name] = [...(costs[name] ?? []), costOf(lab, ...command)];
    return costs;
  } finally {
    await lab.close();
  }
}

function compare(few: Cost[], many: Cost[]): object {
  const columns = (kind: keyof Cost): [string, number][] => {
    const [short, long] = [few, many].map((costs) => median(costs.map((cost) => cost[kind])));
    return [
      [`${kind} at ${SIZES[0]}`, short],
      [`${kind} at ${SIZES[1]}`, long],
      [`${kind} ratio`, long / short],
    ];
  };
  return Object.fromEntries(
    [...columns('wall'), ...columns('cpu')].map(([name, value]) => [name, Number(value.toFixed(2))]),
  );
}

async function main(args: string[]): Promise<void> {
  const unknown = args.find((name) => !Object.hasOwn(SHAPES, name));
  if (unknown) throw new Error(`there is no case ${unknown}; give any of ${Object.keys(SHAPES).join(', ')}`);
  console.log(`${machine()}\nThe target is a ratio of ${TARGET_RATIO} at most.`);
  for (const name of args.length > 0 ? args : Object.keys(SHAPES)) {
    const few = await measure(SHAPES[name], SIZES[0]);
    const many = await measure(SHAPES[name], SIZES[1]);
    console.log(`\nRoutes: ${name}`);
    console.table(
      Object.fromEntries(Object.keys(few).map((command) => [command, compare(few[command], many[command])])),
    );
  }
}

void main(process.argv.slice(2));
