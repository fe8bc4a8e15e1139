/** Prints the man page. The build runs it, so that the page says what `--help` says. */
import type { Options } from 'yargs';
import { type Outline, outlineOf } from './outline';
import { print } from './output';
import { program, VERSION } from './program';

function roff(text: string): string {
  return `\\&${text.replaceAll('\\', '\\e').replaceAll('-', '\\-').replaceAll('~', '\\(ti')}`;
}

function item(term: string, text = ''): string[] {
  return ['.TP', `\\fB${roff(term)}\\fR`, roff(text)];
}

function optionItem([name, { alias = [], type, describe }]: [string, Options]): string[] {
  const spellings = [name, alias].flat().map((word) => (word.length === 1 ? `-${word}` : `--${word}`));
  return item(spellings.join(', ') + (type === 'boolean' ? '' : ' VALUE'), describe);
}

function section(command: Outline, parent: string): string[] {
  if (command.commands.length > 0)
    return command.commands.flatMap((child) => section(child, `${parent} ${command.name}`));
  return [
    `.SS ${roff(`${parent} ${command.usage}`)}`,
    roff(`${command.describe}.`),
    ...Object.entries(command.arguments).flatMap(([name, { describe }]) => item(name, describe)),
    ...Object.entries(command.options).flatMap(optionItem),
    ...command.examples.flatMap(([line, effect]) => item(`$ ${line}`, effect)),
  ];
}

const root = outlineOf(program);

print(
  [
    `.TH IOAMCTL 1 "" "ioamctl ${VERSION}"`,
    '.nh',
    '.ad l',
    '.SH NAME',
    `ioamctl \\- ${root.describe}`,
    '.SH SYNOPSIS',
    '\\fBioamctl\\fR \\fIcommand\\fR [\\fIoptions\\fR]',
    '.SH DESCRIPTION',
    'One router marks packets, every router on the path reports what it saw of them, and a collector joins',
    'the reports. A node is one network namespace. Its state lives in the kernel, and outlasts the command.',
    'Results go to standard output and messages to standard error.',
    '.SH OPTIONS',
    ...Object.entries(root.options).flatMap(optionItem),
    '.SH COMMANDS',
    ...root.commands.flatMap((command) => section(command, 'ioamctl')),
    '.SH EXIT STATUS',
    '0 when done, 1 on failure, and 2 for bad usage or input.',
    '.SH ENVIRONMENT',
    ...item('NO_COLOR', 'Turns off colour, which is used only on a terminal.'),
    ...item('IOAMCTL_TOKEN', "The token that the collector's HTTP server asks for."),
    ...item('IOAMCTL_NATS_CREDENTIALS', "The collector's login to NATS: USER:PASSWORD, or a token."),
    '.SH SEE ALSO',
    "\\fBip\\-ioam\\fR(8), \\fBtcpdump\\fR(8), and the manual in the package's docs directory.",
  ].join('\n'),
);
