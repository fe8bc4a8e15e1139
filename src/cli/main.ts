#!/usr/bin/env node
import { inspect } from 'node:util';
import yargs from 'yargs/yargs';
import { IoamError, type IoamErrorCode, invalid } from '../protocol/error';
import { valueOption } from './command';
import { agentCommand } from './commands/agent';
import { applyCommand } from './commands/apply';
import { attachCommand, detachCommand } from './commands/attach';
import { collectCommand } from './commands/collect';
import { configCommand } from './commands/config';
import { decodeCommand } from './commands/decode';
import { demoCommand } from './commands/demo';
import { flowsCommand } from './commands/flows';
import { monitorCommand } from './commands/monitor';
import { namespaceCommand } from './commands/namespace';
import { nodeCommand } from './commands/node';
import { refreshCommand } from './commands/refresh';
import { resetCommand } from './commands/reset';
import { routeCommand } from './commands/route';
import { schemaCommand } from './commands/schema';
import { statsCommand } from './commands/stats';
import { statusCommand } from './commands/status';
import { say } from './output';

const COMMANDS = [
  attachCommand,
  detachCommand,
  nodeCommand,
  namespaceCommand,
  schemaCommand,
  routeCommand,
  applyCommand,
  configCommand,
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
];

const BAD_INPUT: IoamErrorCode[] = ['INVALID_ARGUMENT', 'NOT_FOUND', 'ALREADY_EXISTS', 'LIMIT_EXCEEDED'];
const WIDTH = 110;

async function main(args: string[]): Promise<void> {
  await yargs(args)
    .scriptName('ioamctl')
    .usage('$0 <command>\n\nIOAM Direct Exporting (RFC 9326) for IPv6, on a stock Linux kernel.')
    .parserConfiguration({
      'parse-numbers': false,
      'parse-positional-numbers': false,
      'dot-notation': false,
      'greedy-arrays': false,
    })
    .locale('en')
    .option('netns', valueOption('Work on this network namespace: a name from "ip netns", or a path'))
    .option('verbose', {
      alias: 'v',
      type: 'boolean',
      describe: "With an error, show its cause and libbpf's log",
    })
    .command(COMMANDS)
    .example('$0 demo', 'See it work, in network namespaces of its own')
    .example('$0 route add --help', 'Show the options of a command')
    .demandCommand(1, 'name a command')
    .recommendCommands()
    .strict()
    .alias('help', 'h')
    .version((require('../../package.json') as { version: string }).version)
    .wrap(Math.min(WIDTH, process.stdout.columns || WIDTH))
    .fail((message, error) => {
      throw error instanceof IoamError || !message ? error : invalid(`${message} (see --help)`);
    })
    .parseAsync();
}

function fail(error: unknown, verbose: boolean): void {
  const known = error instanceof IoamError;
  say(`ioamctl: ${error instanceof Error ? error.message : String(error)}`);
  if (verbose) say(inspect(known ? (error.cause ?? error) : error, { maxStringLength: null }));
  process.exitCode = known && BAD_INPUT.includes(error.code) ? 2 : 1;
}

// As after `| head`: the reader has what it wanted.
process.stdout.on('error', (error: NodeJS.ErrnoException) => {
  if (error.code !== 'EPIPE') fail(error, false);
  if (!process.emit('SIGTERM')) process.exit();
});
process.stderr.on('error', () => undefined);

const args = process.argv.slice(2);
main(args).catch((error) => fail(error, args.includes('--verbose') || args.includes('-v')));
