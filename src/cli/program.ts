import type { Argv } from 'yargs';
import { type Command, valueOption } from './command';
import { commandWords } from './outline';

const COMMANDS: Record<string, () => Command> = {
  attach: () => require('./commands/attach').attachCommand,
  detach: () => require('./commands/attach').detachCommand,
  node: () => require('./commands/node').nodeCommand,
  namespace: () => require('./commands/namespace').namespaceCommand,
  schema: () => require('./commands/schema').schemaCommand,
  route: () => require('./commands/route').routeCommand,
  apply: () => require('./commands/apply').applyCommand,
  config: () => require('./commands/config').configCommand,
  import: () => require('./commands/import').importCommand,
  refresh: () => require('./commands/refresh').refreshCommand,
  resume: () => require('./commands/resume').resumeCommand,
  reset: () => require('./commands/reset').resetCommand,
  status: () => require('./commands/status').statusCommand,
  stats: () => require('./commands/stats').statsCommand,
  flows: () => require('./commands/flows').flowsCommand,
  doctor: () => require('./commands/doctor').doctorCommand,
  monitor: () => require('./commands/monitor').monitorCommand,
  top: () => require('./commands/top').topCommand,
  decode: () => require('./commands/decode').decodeCommand,
  agent: () => require('./commands/agent').agentCommand,
  collect: () => require('./commands/collect').collectCommand,
  demo: () => require('./commands/demo').demoCommand,
  completion: () => require('./commands/completion').completionCommand,
};

/** Only the command that `args` name, so that it starts sooner; or all, if they name none. */
function commandsFor(args: readonly string[]): Command[] {
  const [name = ''] = commandWords(args);
  return Object.hasOwn(COMMANDS, name) ? [COMMANDS[name]()] : Object.values(COMMANDS).map((load) => load());
}

export const VERSION = (require('../../package.json') as { version: string }).version;

/** The whole command line, from which the parser, the completion and the man page are all made. */
export const program = {
  command: 'ioamctl',
  describe: 'IOAM Direct Exporting (RFC 9326) for IPv6, on a stock Linux kernel',
  builder: (yargs: Argv, args: readonly string[] = []) =>
    yargs
      .options({
        netns: valueOption('Work on this network namespace: a name from "ip netns", or a path'),
        verbose: { alias: 'v', type: 'boolean', describe: "With an error, show its cause and libbpf's log" },
        help: { alias: 'h', type: 'boolean', describe: 'Show help' },
      })
      .command(commandsFor(args))
      .example('$0 demo', 'See it work, in network namespaces of its own')
      .example('$0 route add --help', 'Show the options of a command')
      .demandCommand(1, 'name a command'),
  handler: () => undefined,
} satisfies Command;
