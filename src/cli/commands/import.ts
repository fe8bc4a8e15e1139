import { changeReport } from '../changes';
import { defineCommand, jsonOption, withNode } from '../command';
import { printState, warn } from '../output';

export const importCommand = defineCommand({
  usage: 'import',
  describe: "Take over the namespaces, schemas, IDs and enabled interfaces of the kernel's own IOAM",
  examples: [
    ['import --dry-run', 'Show what "ip ioam" and the ioam6 sysctls would add'],
    ['import', "Add it; the kernel's settings stay as they are"],
  ],
  options: (yargs) =>
    yargs.options({
      'dry-run': { type: 'boolean', describe: 'Show the difference and change nothing' },
      ...jsonOption,
    }),
  run: async (args) => {
    const result = await withNode(args, (node) => node.import({ dryRun: args.dryRun }));
    printState(args, result, ({ changes }) =>
      changeReport(changes, args.dryRun, "the kernel's IOAM has nothing that the node lacks"),
    );
    result.warnings.forEach(warn);
  },
});
