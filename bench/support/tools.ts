import { type ChildProcess, execFileSync } from 'node:child_process';
import {
  closeSync,
  fsyncSync,
  openSync,
  readdirSync,
  readFileSync,
  renameSync,
  writeFileSync,
} from 'node:fs';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import { setImmediate as nextTurn } from 'node:timers/promises';
import type { EventBatch, IoamNode } from '../../src';
import type { EventReader } from '../../src/node/events/reader';

/** Each read takes cache lines from the CPU that forwards. A batch this often is still 20 million events a second. */
const AWAKE_READ_INTERVAL_MS = 0.1;

/** A file of the checkout. */
export function fileOf(path: string): string {
  return join(require.resolve('ioamctl/package.json'), '..', path);
}

export function machine(): string {
  return `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`;
}

export function pinTo(cpu: number | number[], pid = process.pid): void {
  execFileSync('taskset', ['--all-tasks', '--cpu-list', '--pid', String(cpu), String(pid)]);
}

export function cpuSeconds({ pid }: ChildProcess): number {
  const nanoseconds = readdirSync(`/proc/${pid}/task`).map((thread) =>
    Number.parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'latin1'), 10),
  );
  return nanoseconds.reduce((sum, time) => sum + time) / 1e9;
}

export function peakMegabytes({ pid }: ChildProcess): number {
  const [, kibibytes] = /VmHWM:\s*(\d+)/.exec(readFileSync(`/proc/${pid}/status`, 'latin1')) ?? [];
  return Math.round((Number(kibibytes) * 1024) / 1e6);
}

export function median(values: readonly number[]): number {
  return values.toSorted((a, b) => a - b)[values.length >> 1];
}

export function mean(values: readonly number[]): number {
  return values.reduce((sum, value) => sum + value, 0) / values.length;
}

export function deviation(values: readonly number[]): number {
  const middle = mean(values);
  return Math.sqrt(
    values.reduce((sum, value) => sum + (value - middle) ** 2, 0) / Math.max(1, values.length - 1),
  );
}

export function progress(text: string): void {
  process.stderr.write(`${text}\n`);
}

/** Leaves the old file or the new one, even if the power fails. */
export function replaceJson(path: string, value: object): void {
  const draft = openSync(`${path}.draft`, 'w');
  try {
    writeFileSync(draft, `${JSON.stringify(value, null, 1)}\n`);
    fsyncSync(draft);
  } finally {
    closeSync(draft);
  }
  renameSync(`${path}.draft`, path);
}

/** The reader's batches, at the cost of a whole core: it waits by spinning, and never on a timer. */
async function* batchesAwake(reader: EventReader, signal: AbortSignal): AsyncGenerator<EventBatch, void> {
  while (!signal.aborted) {
    const next = performance.now() + AWAKE_READ_INTERVAL_MS;
    const batch = reader.read();
    if (batch) yield batch;
    do await nextTurn();
    while (performance.now() < next);
  }
}

/** Reads every event of the node while `action` runs. Gives its result, and the events read and lost. */
export async function readingEvents<T>(
  node: IoamNode,
  action: () => Promise<T>,
  { awake = false } = {},
): Promise<{ result: T; read: number; lost: number }> {
  const reader = await node.openReader({ consume: true });
  const stop = new AbortController();
  let read = 0;
  try {
    while (reader.read());
    const before = await node.stats();
    const reading = (async (): Promise<void> => {
      const batches = awake ? batchesAwake(reader, stop.signal) : reader.batches(stop.signal);
      for await (const batch of batches) read += batch.length;
    })();
    const result = await action().finally(() => stop.abort());
    await reading;
    for (let batch = reader.read(); batch; batch = reader.read()) read += batch.length;
    return { result, read, lost: (await node.stats()).events.lost - before.events.lost };
  } finally {
    reader.close();
  }
}
