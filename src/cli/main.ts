#!/usr/bin/env node
import { inspect } from 'node:util';
import yargs from 'yargs/yargs';
import { IoamError, type IoamErrorCode, invalid } from '../protocol/error';
import { outlineOf } from './outline';
import { print, say } from './output';
import { program, VERSION } from './program';

const BAD_INPUT: IoamErrorCode[] = ['INVALID_ARGUMENT', 'NOT_FOUND', 'ALREADY_EXISTS', 'LIMIT_EXCEEDED'];
const WIDTH = 110;

function usageError(message: string, args: string[]): IoamError {
  const { explainUnknownOption } = require('./typos') as typeof import('./typos');
  const typo = message.startsWith('Unknown argument') && explainUnknownOption(outlineOf(program), args);
  return invalid(`${typo || message.replace(/\s*\n\s*/g, ' ')} (see --help)`);
}

async function main(args: string[]): Promise<void> {
  if (process.env.IOAMCTL_COMPLETE) {
    const { complete } = require('./completion') as typeof import('./completion');
    return complete(outlineOf(program), args).forEach(print);
  }
  // yargs takes a last word "help" for --help, even where it is a schema's data or a file's name.
  const helpIsText = args.lastIndexOf('help') > 0 && !args.includes('--help') && !args.includes('-h');
  const parser = yargs(args)
    .scriptName(program.command)
    .usage(`$0 <command>\n\n${program.describe}.`)
    .parserConfiguration({
      'parse-numbers': false,
      'parse-positional-numbers': false,
      'dot-notation': false,
      'greedy-arrays': false,
    })
    .locale('en')
    .strict()
    .version(VERSION)
    .wrap(Math.min(WIDTH, process.stdout.columns || WIDTH))
    .fail((message, error) => {
      throw error instanceof IoamError || !message ? error : usageError(message, args);
    });
  await program.builder(helpIsText ? parser.help(false) : parser).parseAsync();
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
