import { changeNode, defineCommand } from '../command';

export const refreshCommand = defineCommand({
  usage: 'refresh',
  describe: "Put this release's programs in place, and look up interfaces, IDs and tunnel sources again",
  examples: [['refresh', 'After an upgrade, or when an interface has come back']],
  run: (args) => changeNode(args, (node) => node.refresh()),
});
