import { defineCommand, stopSignal, withNode } from '../command';
import { eventOptions, eventRenderer, filterOf, parseCount, printAll } from '../event-output';
import { say, warn } from '../output';

export const monitorCommand = defineCommand({
  usage: 'monitor',
  describe: "Print the node's events from now on",
  examples: [
    ['monitor', 'A line for each event, until Ctrl-C'],
    ['monitor --json --count 10', 'Ten events, for a script'],
    ['monitor --kind drop --port 443', 'Where packets of one service are dropped'],
  ],
  options: (yargs) => yargs.options(eventOptions),
  run: async (args) => {
    const count = parseCount(args.count);
    const signal = stopSignal();
    await withNode(args, async (node) => {
      const attached = (await node.config()).interfaces.length;
      const events = node.events({ signal, filter: filterOf(args) });
      say(`listening for events${attached ? '' : ', though no interface is attached yet'}`);
      await printAll(events, eventRenderer(args.json), count, signal);
      if (events.missed)
        warn(`${events.missed} events came faster than they could be printed, and are missing`);
    });
  },
});
