import { execFile, spawn, spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { until } from './wait';

export const CLI = join(__dirname, '../../dist/cli/main.js');
/** That of the first release, which `make out/released` builds. */
export const RELEASED_CLI = join(__dirname, '../../out/released/dist/cli/main.js');

const wordsOf = (line: string | string[]) => (Array.isArray(line) ? line : line.split(' '));

/** Runs the built CLI to its end. `through` is a command to run it under, such as nsenter. */
export function ioamctl(
  line: string | string[],
  { through = [], ...options }: { through?: string[]; env?; input? } = {},
) {
  const [command, ...args] = [...through, process.execPath, CLI, ...wordsOf(line)];
  const { status, stdout, stderr } = spawnSync(command, args, {
    encoding: 'utf8',
    timeout: 120_000,
    maxBuffer: 1 << 28,
    ...options,
  });
  return { status, stdout, stderr };
}

/** Like `ioamctl`, but traffic from this process goes on meanwhile. `cli` may be that of another release. */
export function ioamctlAsync(line: string | string[], { cli = CLI, env = process.env } = {}) {
  return new Promise<{ status; stdout: string; stderr: string }>((resolve) => {
    execFile(process.execPath, [cli, ...wordsOf(line)], { env }, (error, stdout, stderr) =>
      resolve({ status: error?.signal ?? error?.code ?? 0, stdout, stderr }),
    );
  });
}

/** Starts a long-running command, and resolves once it has said that it is ready. */
export async function startIoamctl(line: string | string[], cli = CLI) {
  const child = spawn(process.execPath, [cli, ...wordsOf(line)]);
  const output = { stdout: '', stderr: '' };
  for (const name of ['stdout', 'stderr']) {
    child[name].setEncoding('utf8').on('data', (text) => {
      output[name] += text;
    });
  }
  const ended = new Promise((resolve) => child.on('close', (status) => resolve({ status, ...output })));
  await until(() => output.stderr.includes('\n'), `a first line from ioamctl ${line}`).catch((error) => {
    child.kill('SIGINT');
    throw error;
  });
  const stop = (signal: NodeJS.Signals = 'SIGINT') => {
    child.kill(signal);
    return ended;
  };
  return { child, output, ended, stop };
}

export const jsonLines = (text: string) =>
  text
    .split('\n')
    .slice(0, -1)
    .map((line) => JSON.parse(line));
