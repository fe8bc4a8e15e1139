import { defineCommand, withNode } from '../command';

export const resetCommand = defineCommand({
  usage: 'reset',
  describe: "Remove everything of ioamctl's from the node",
  examples: [['reset', 'Detach, and forget the configuration, counters and waiting events']],
  run: (args) => withNode(args, (node) => node.reset()),
});
