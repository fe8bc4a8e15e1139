import { defineCommand, jsonOption, withNode } from '../command';
import { printState } from '../output';

export const configCommand = defineCommand({
  usage: 'config',
  describe: 'Print the node as a file for "apply"',
  examples: [['config > node.yaml', 'Save the node']],
  options: (yargs) => yargs.options(jsonOption),
  async run(args) {
    const { configYaml } = require('../../node/config/file') as typeof import('../../node/config/file');
    printState(args, await withNode(args, (node) => node.config()), configYaml);
  },
});
