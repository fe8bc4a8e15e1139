/** The TRex side: a stateless profile with the lines that run it, and the reading of what they print. */
import { execFile } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import { hexBytes } from '../../test/support/packet';
import { type Case, markedPacket, userPacket } from '../grid';
import { fileOf } from '../support/tools';
import type { Settings } from './settings';

export interface Stream {
  frame: Buffer;
  /** Of line rate. */
  percent: number;
}

/** Packets in one run, out of port 0 and into port 1. */
export interface Run {
  sent: number;
  received: number;
}

/** For connecting, and for the waits in generator.py. */
const SLACK_S = 150;

/** With `plain`, the user's packets alone. */
export function streamsOf(item: Case, routerMac: string, plain: boolean): Stream[] {
  const frame = (packet: Buffer): Buffer =>
    Buffer.concat([hexBytes(`${routerMac} 020000000003 86dd`), packet]);
  const marked = plain ? undefined : markedPacket(item);
  const parts = [
    { frame: frame(userPacket(item)), share: marked ? 100 - item.percent : 100 },
    ...(marked ? [{ frame: frame(marked), share: item.percent }] : []),
  ];
  // TRex shares out bits, and the grid counts packets. On the wire a frame takes 24 bytes more.
  const bits = parts.map(({ frame: bytes, share }) => share * (bytes.length + 24));
  const total = bits.reduce((sum, part) => sum + part);
  return parts
    .map(({ frame: bytes }, index) => ({ frame: bytes, percent: (100 * bits[index]) / total }))
    .filter(({ percent }) => percent > 0);
}

export function profileOf(streams: Stream[], { runs, seconds }: Settings): string {
  const pairs = streams.map(({ frame, percent }) => `("${frame.toString('hex')}", ${percent})`);
  const program = readFileSync(fileOf('bench/xl710/generator.py'), 'utf8');
  return `${program}\n\nmeasure([${pairs.join(', ')}], runs=${runs}, seconds=${seconds})\n`;
}

/** TRex may print lines of its own between ours. */
export function runsOf(output: string, { runs }: Settings): Run[] {
  const lines = output.split('\n').filter((line) => line.startsWith('{"sent"'));
  if (lines.length === runs) return lines.map((line) => JSON.parse(line));
  throw new Error(
    `TRex reported ${lines.length} of ${runs} runs; check that the trex command runs Python from standard input. It said: ${output.trim().slice(-300) || 'nothing'}`,
  );
}

/** A router that forwards nothing still sends a few packets of its own. */
export function wasForwarded({ sent, received }: Run): boolean {
  return received > sent / 1000;
}

/** Then the figure is the line's and not the router's. A tunnel's longer frames fill the output at 96%. */
export function fillsTheLine({ sent, received }: Run): boolean {
  return received >= 0.95 * sent;
}

export async function sendWithTrex(
  settings: Settings,
  streams: Stream[],
  signal?: AbortSignal,
): Promise<Run[]> {
  const [command, ...args] = settings.trex;
  const limit = SLACK_S + 2 * settings.runs * settings.seconds;
  const running = promisify(execFile)(command, args, { signal, timeout: 1000 * limit });
  // If the command ends without reading, its own error says why.
  running.child.stdin?.on('error', () => undefined).end(profileOf(streams, settings));
  const { stdout } = await running.catch(({ code, killed, stderr }) => {
    signal?.throwIfAborted();
    const why = killed
      ? `it did not end within ${limit} s; check the connection to the generator`
      : stderr?.trim().split('\n').slice(-6).join('\n') ||
        `it ended with ${code ?? 'a signal'}; try it by hand`;
    throw new Error(`the trex command (${settings.trex.join(' ')}) failed: ${why}`);
  });
  return runsOf(stdout, settings);
}
