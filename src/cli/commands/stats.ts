import { setTimeout as sleep } from 'node:timers/promises';
import type { IoamNode } from '../../node/node';
import type { Stats } from '../../node/stats';
import { invalid } from '../../protocol/error';
import { parseInterval } from '../../protocol/interval';
import { toJson } from '../../protocol/values';
import { defineCommand, jsonOption, stopSignal, valueOption, withNode } from '../command';
import { print, printState, say, table } from '../output';

type Groups = Record<string, Record<string, number>>;

const CLEAR_SCREEN = '\x1b[H\x1b[2J';

function mapCounters(stats: Stats, map: (value: number, group: string, name: string) => number): Groups {
  return Object.fromEntries(
    Object.entries(stats).map(([group, counters]) => [
      group,
      Object.fromEntries(
        Object.entries<number>(counters).map(([name, value]) => [name, map(value, group, name)]),
      ),
    ]),
  );
}

function render(stats: Stats, rates?: Groups): string {
  const rows = Object.entries(stats).flatMap(([group, counters]) =>
    Object.entries<number>(counters).map(([name, value]) => [
      `${group}.${name}`,
      value,
      ...(rates ? [rates[group][name]] : []),
    ]),
  );
  return table(['COUNTER', 'TOTAL', ...(rates ? ['PER SECOND'] : [])], rows);
}

async function watch(node: IoamNode, seconds: number, json: boolean | undefined): Promise<void> {
  const signal = stopSignal();
  let before = { at: performance.now(), counters: mapCounters(await node.stats(), (value) => value) };
  say(`reading the counters every ${seconds} s`);
  while (await sleep(seconds * 1000, true, { signal }).catch(() => false)) {
    const stats = await node.stats();
    const at = performance.now();
    const rates = mapCounters(stats, (value, group, name) =>
      Math.round(((value - before.counters[group][name]) * 1000) / (at - before.at)),
    );
    before = { at, counters: mapCounters(stats, (value) => value) };
    if (json) print(toJson({ ...stats, rates }));
    else print(process.stdout.isTTY ? CLEAR_SCREEN + render(stats, rates) : `${render(stats, rates)}\n`);
  }
}

export const statsCommand = defineCommand({
  usage: 'stats',
  describe: 'Show the counters',
  examples: [
    ['stats --json', 'For a script'],
    ['stats --watch', 'Again every second, with rates'],
  ],
  options: (yargs) =>
    yargs.options({
      ...jsonOption,
      watch: { type: 'boolean', describe: 'Keep showing them, with rates' },
      interval: valueOption('With --watch, seconds between readings (default 1)'),
    }),
  run: async (args) => {
    if (args.interval !== undefined && !args.watch) throw invalid('--interval is for --watch; add that');
    const seconds = parseInterval(args.interval ?? '1', '--interval');
    await withNode(args, async (node) =>
      args.watch
        ? watch(node, seconds, args.json)
        : printState(args, await node.stats(), (stats) => render(stats)),
    );
  },
});
