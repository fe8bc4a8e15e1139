import { changeReport } from '../changes';
import { argument, defineCommand, jsonOption, withNode } from '../command';
import { printState, warn } from '../output';

export const applyCommand = defineCommand({
  usage: 'apply <file>',
  describe: 'Make the node match a YAML or JSON file, all or nothing',
  examples: [
    ['apply node.yaml --dry-run', 'Show what would change'],
    ['apply node.yaml', 'Change it'],
  ],
  options: (yargs) =>
    yargs
      .positional('file', argument('The file, or - for standard input'))
      // Without it, yargs loses a lone dash.
      .nargs('file', 1)
      .options({
        'dry-run': { type: 'boolean', describe: 'Show the difference and change nothing' },
        ...jsonOption,
      }),
  async run(args) {
    const { loadNodeFile } = require('../../agent/config-file') as typeof import('../../agent/config-file');
    const { file, config } = await loadNodeFile(args.file);
    const result = await withNode(args, (node) =>
      file.locating(() => node.applyParsed(config, { dryRun: args.dryRun })),
    );
    printState(args, result, ({ changes }) =>
      changeReport(changes, args.dryRun, 'the node matches the file'),
    );
    result.warnings.forEach(warn);
  },
});
