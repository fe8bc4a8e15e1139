import { addAbortSignal } from 'node:stream';
import { invalid } from '../../protocol/error';
import { argument, defineCommand, stopSignal, valueOption } from '../command';
import { eventOptions, eventRenderer, filterOf, parseCount, printAll } from '../event-output';
import { warn } from '../output';

export const decodeCommand = defineCommand({
  usage: 'decode <file>',
  describe: 'Print the IOAM in a pcap, pcapng or IPFIX file; needs no privilege',
  examples: [
    ['decode core.pcapng', 'A line for each IOAM option'],
    ['decode events.ipfix.gz --kind drop --json', "The drops in an agent's recording"],
    ['decode - < core.pcap', 'From standard input, as after "tcpdump -U -w -"'],
  ],
  options: (yargs) =>
    yargs
      .positional('file', argument('The file, which may be compressed with gzip, or - for standard input'))
      // Without it, yargs loses a lone dash.
      .nargs('file', 1)
      .options({
        ...eventOptions,
        kind: { ...eventOptions.kind, describe: 'dex, drop, trace, e2e or pot' },
        'enterprise-number': valueOption('The one that the agent used (default 32473)'),
      }),
  run: async (args) => {
    const { decode } = require('../../decode/decode') as typeof import('../../decode/decode');
    const count = parseCount(args.count);
    const piped = args.file === '-';
    if (piped && process.stdin.isTTY)
      throw invalid('standard input is a terminal; pipe a capture in, or name a file');
    // Only a pipe may never end. An interrupted file must not look as if it was read whole.
    const signal = piped ? stopSignal() : new AbortController().signal;
    const events = decode(piped ? addAbortSignal(signal, process.stdin) : args.file, {
      filter: filterOf(args),
      enterpriseNumber: args.enterpriseNumber,
    });
    await printAll(events, eventRenderer(args.json), count, signal).catch((error) => {
      if (!signal.aborted) throw error;
    });
    events.warnings.forEach(warn);
  },
});
