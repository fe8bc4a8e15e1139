import { defineCommand, jsonOption, withNode } from '../command';
import { printState } from '../output';
import { resumeReport } from '../suspension-report';

export const resumeCommand = defineCommand({
  usage: 'resume [address]',
  describe: 'Clear suspensions and learnt MTUs, so that marking is tried again',
  examples: [
    ['resume', 'All that "status" lists'],
    ['resume 2001:db8::4', "Only those of one destination or tunnel's end"],
  ],
  options: (yargs) =>
    yargs
      .positional('address', { type: 'string', describe: "A destination or a tunnel's end" })
      .options(jsonOption),
  run: async (args) =>
    printState(args, await withNode(args, (node) => node.resume(args.address)), (cleared) =>
      resumeReport(cleared, args.address),
    ),
});
