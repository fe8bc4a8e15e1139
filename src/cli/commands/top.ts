import { once } from 'node:events';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { setFlagsFromString } from 'node:v8';
import { parseInterval } from '../../protocol/interval';
import type { Summary } from '../../protocol/summary';
import { defineCommand, stopSignal, valueOption, withNode } from '../command';
import { eventOptions, filterOf, parseCount } from '../event-output';
import { say } from '../output';
import { jsonPieces, plainPage, screenPage } from '../top-output';

function piecesOf(summary: Summary, json: boolean | undefined): Iterable<string> {
  const { isTTY, rows, columns } = process.stdout;
  if (json) return jsonPieces(summary);
  return [
    isTTY && process.env.TERM !== 'dumb'
      ? screenPage(summary, rows || 24, columns || 80)
      : plainPage(summary),
  ];
}

export const topCommand = defineCommand({
  usage: 'top',
  describe: 'Show a live table of the marked flows that pass this node',
  examples: [
    ['top', 'The busiest flows, every second, until Ctrl-C'],
    ['top --kind drop', 'Only the flows of which this node drops packets'],
    ['top --json --interval 10 --count 1', 'Ten seconds of all flows, for a script'],
  ],
  options: (yargs) =>
    yargs.options({
      ...eventOptions,
      json: { type: 'boolean', describe: 'Print JSON, one interval a line' },
      count: { ...valueOption('End after this many intervals'), alias: 'c' },
      interval: valueOption('Seconds between tables (default 1)'),
    }),
  run: async (args) => {
    let left = parseCount(args.count);
    const interval = parseInterval(args.interval ?? '1', '--interval');
    const signal = stopSignal();
    // V8 would let the flows of past intervals pile up to three times what is in use.
    setFlagsFromString('--heap-growing-percent=30');
    await withNode(args, async (node) => {
      const attached = (await node.config()).interfaces.length;
      const summaries = node.top({ interval, signal, filter: filterOf(args) });
      say(`summing up flows every ${interval} s${attached ? '' : ', though no interface is attached yet'}`);
      for await (const summary of summaries) {
        // On a screen, the last whole interval is worth more than the rest of one.
        if (signal.aborted && process.stdout.isTTY && !args.json) break;
        for (const piece of piecesOf(summary, args.json)) {
          if (!process.stdout.write(piece))
            await once(process.stdout, 'drain', { signal }).catch(() => undefined);
          // The rings are read in between.
          await nextTurn();
        }
        if (--left === 0) break;
      }
    });
  },
});
