/** How fast, how promptly and how cheaply events reach JavaScript. It prints one JSON object. */
import { execFileSync, spawn } from 'node:child_process';
import { monitorEventLoopDelay } from 'node:perf_hooks';
import { setTimeout as sleep } from 'node:timers/promises';
import type { IoamNode } from '../../src';
import { formDomain } from '../../src/lab/domain';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { fileOf, median, pinTo } from '../support/tools';

const BURST = 10_000;
const LONE_EVENTS = 50;
const IDLE_MS = 2000;
const MEGABYTE = 1e6;

function startFiller(node: IoamNode, total: number, burst: number, pauseMs = 0): AbortSignal {
  const args = [
    '-c',
    '1',
    process.execPath,
    `${__dirname}/filler.js`,
    String(node.netns.name),
    total,
    burst,
    pauseMs,
  ];
  const failed = new AbortController();
  spawn('taskset', args.map(String), { stdio: 'inherit' }).on(
    'exit',
    (status) => status === 0 || failed.abort(),
  );
  return failed.signal;
}

/** `read` calls `started` at its first event, and returns a sum of fields, so that none of its reading is optimised away. */
async function underLoad(
  node: IoamNode,
  total: number,
  read: (signal: AbortSignal, started: () => void) => Promise<number>,
): Promise<object> {
  const delay = monitorEventLoopDelay({ resolution: 1 });
  const memory: number[] = [];
  const sampler = setInterval(() => memory.push(process.memoryUsage.rss()), 50);
  let start = 0;
  const signal = startFiller(node, total, BURST);
  const sum = await read(signal, () => {
    start = performance.now();
    delay.enable();
  });
  const seconds = (performance.now() - start) / 1000;
  delay.disable();
  clearInterval(sampler);
  if (!sum || signal.aborted || (await node.stats()).events.lost) throw new Error('not every event was read');
  const peak = (samples: number[]): number => Math.round(Math.max(...samples) / MEGABYTE);
  return {
    events: total,
    eventsPerSecond: Math.round(total / seconds),
    worstLoopDelayMs: delay.max / 1e6,
    peakMegabytesFirstHalf: peak(memory.slice(0, memory.length / 2 + 1)),
    peakMegabytes: peak(memory),
  };
}

function inBatches(node: IoamNode, total: number): Promise<object> {
  return underLoad(node, total, async (signal, started) => {
    let [count, sum] = [0, 0];
    for await (const batch of node.batches({ consume: true, signal })) {
      if (count === 0) started();
      for (let index = 0; index < batch.length; index++) {
        sum +=
          (batch.flowId(index) ?? 0) +
          (batch.sequence(index) ?? 0) +
          (batch.nodeId(index) ?? 0) +
          batch.hopLimit(index);
        sum +=
          batch.nanoseconds(index) +
          (batch.srcPort(index) ?? 0) +
          batch.src(index).length +
          batch.dst(index).length;
      }
      count += batch.length;
      if (count === total) break;
    }
    return sum;
  });
}

function asObjects(node: IoamNode, total: number): Promise<object> {
  return underLoad(node, total, async (signal, started) => {
    let [count, sum] = [0, 0];
    for await (const event of node.events({ consume: true, signal })) {
      if (count === 0) started();
      sum += event.time.length + event.packet.length + (event.data.hopLimit ?? 0);
      if (++count === total) break;
    }
    return sum;
  });
}

async function loneEvents(node: IoamNode): Promise<object> {
  const delays: number[] = [];
  for await (const event of node.events({ consume: true, signal: startFiller(node, LONE_EVENTS, 1, 40) })) {
    if (delays.push(Date.now() - Date.parse(event.time)) === LONE_EVENTS) break;
  }
  return { medianMs: median(delays), worstMs: Math.max(...delays) };
}

async function idlePercent(node: IoamNode): Promise<number> {
  const reading = node.batches({ signal: AbortSignal.timeout(3 * IDLE_MS) }).next();
  // Past the compiling and collecting that follow the start.
  await sleep(2 * IDLE_MS);
  const before = process.cpuUsage();
  await reading;
  const { user, system } = process.cpuUsage(before);
  return (user + system) / IDLE_MS / 10;
}

function statusMs(node: IoamNode): number {
  const once = (): number => {
    const start = performance.now();
    execFileSync(process.execPath, [
      fileOf('dist/cli/main.js'),
      'status',
      '--netns',
      String(node.netns.name),
    ]);
    return Math.round(performance.now() - start);
  };
  return median(Array.from({ length: 9 }, once));
}

async function main(full: boolean): Promise<void> {
  pinTo(0);
  const lab = await Lab.create(line(1));
  try {
    await formDomain(lab, 'tc');
    const node = lab.node('r1');
    await node.set({ eventRateLimit: 0 });
    const results = {
      // First, or it would count the collection of the others' garbage.
      idlePercentOfCore: await idlePercent(node),
      batches: await inBatches(node, 100_000_000),
      objects: await asObjects(node, full ? 100_000_000 : 10_000_000),
      loneEvent: await loneEvents(node),
      statusMs: statusMs(node),
    };
    console.log(JSON.stringify(results));
  } finally {
    await lab.close();
  }
}

void main(process.argv.includes('--full'));
