import type { Argv } from 'yargs';
import { type Command, valueOption } from './command';
import { agentCommand } from './commands/agent';
import { applyCommand } from './commands/apply';
import { attachCommand, detachCommand } from './commands/attach';
import { collectCommand } from './commands/collect';
import { completionCommand } from './commands/completion';
import { configCommand } from './commands/config';
import { decodeCommand } from './commands/decode';
import { demoCommand } from './commands/demo';
import { flowsCommand } from './commands/flows';
import { importCommand } from './commands/import';
import { monitorCommand } from './commands/monitor';
import { namespaceCommand } from './commands/namespace';
import { nodeCommand } from './commands/node';
import { refreshCommand } from './commands/refresh';
import { resetCommand } from './commands/reset';
import { routeCommand } from './commands/route';
import { schemaCommand } from './commands/schema';
import { statsCommand } from './commands/stats';
import { statusCommand } from './commands/status';

const COMMANDS = [
  attachCommand,
  detachCommand,
  nodeCommand,
  namespaceCommand,
  schemaCommand,
  routeCommand,
  applyCommand,
  configCommand,
  importCommand,
  refreshCommand,
  resetCommand,
  statusCommand,
  statsCommand,
  flowsCommand,
  monitorCommand,
  decodeCommand,
  agentCommand,
  collectCommand,
  demoCommand,
  completionCommand,
];

export const VERSION = (require('../../package.json') as { version: string }).version;

/** The whole command line, from which the parser, the completion and the man page are all made. */
export const program = {
  command: 'ioamctl',
  describe: 'IOAM Direct Exporting (RFC 9326) for IPv6, on a stock Linux kernel',
  builder: (yargs: Argv) =>
    yargs
      .options({
        netns: valueOption('Work on this network namespace: a name from "ip netns", or a path'),
        verbose: { alias: 'v', type: 'boolean', describe: "With an error, show its cause and libbpf's log" },
        help: { alias: 'h', type: 'boolean', describe: 'Show help' },
      })
      .command(COMMANDS)
      .example('$0 demo', 'See it work, in network namespaces of its own')
      .example('$0 route add --help', 'Show the options of a command')
      .demandCommand(1, 'name a command')
      .recommendCommands(),
  handler: () => undefined,
} satisfies Command;
