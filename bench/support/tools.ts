import { execFileSync } from 'node:child_process';
import { cpus, release } from 'node:os';
import { join } from 'node:path';
import type { IoamNode } from '../../src';

/** A file of the checkout. */
export function fileOf(path: string): string {
  return join(require.resolve('ioamctl/package.json'), '..', path);
}

export function machine(): string {
  return `${cpus().length} cores of ${cpus()[0].model}, Linux ${release()}, Node ${process.version}`;
}

export function pinTo(cpu: number, pid = process.pid): void {
  execFileSync('taskset', ['--all-tasks', '--cpu-list', '--pid', String(cpu), String(pid)]);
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

/** Reads every event of the node while `action` runs. Gives its result, and the events read and lost. */
export async function readingEvents<T>(
  node: IoamNode,
  action: () => Promise<T>,
): Promise<{ result: T; read: number; lost: number }> {
  const reader = await node.openReader({ consume: true });
  const stop = new AbortController();
  let read = 0;
  try {
    while (reader.read());
    const before = await node.stats();
    const reading = (async (): Promise<void> => {
      for await (const batch of reader.batches(stop.signal)) read += batch.length;
    })();
    const result = await action().finally(() => stop.abort());
    await reading;
    for (let batch = reader.read(); batch; batch = reader.read()) read += batch.length;
    return { result, read, lost: (await node.stats()).events.lost - before.events.lost };
  } finally {
    reader.close();
  }
}
