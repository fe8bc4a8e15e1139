/** `filler NETNS TOTAL BURST PAUSE_MS [FLOWS]`: a process that puts events in the node's ring, as fast as they are read. */
import { setTimeout as sleep } from 'node:timers/promises';
import { IoamNode } from '../../src';
import { addon } from '../../src/node/kernel/addon';
import { buildId } from '../../src/node/state/objects';
import { openAll } from '../../src/node/state/store';
import { fileOf } from '../support/tools';

const TIME_LIMIT_MS = 300_000;
const [CONTEXT_BYTES, CONTEXT_MARK, CONTEXT_CB] = [192, 8, 48];

async function fill(
  netns: string,
  total: number,
  burst: number,
  pauseMs: number,
  flows = 1000,
): Promise<void> {
  const { store } = await IoamNode.open({ netns });
  const maps = { ...store.openMaps(), ...openAll(`${store.directory}/builds/${buildId()}/tables`) };
  const { programs } = await addon().load(fileOf('out/fill.o'), maps, true);
  const context = Buffer.alloc(CONTEXT_BYTES);
  context.writeUInt32LE(burst, CONTEXT_MARK);
  context.writeUInt32LE(flows, CONTEXT_CB);
  for (let sent = 0; sent < total && performance.now() < TIME_LIMIT_MS; ) {
    context.writeUInt32LE(sent, CONTEXT_CB + 4);
    const refused = addon().testRun(programs.fill, Buffer.alloc(64), context, 1).verdict;
    if (!refused) sent += burst;
    if (refused || pauseMs) await sleep(pauseMs * (0.5 + Math.random()));
  }
}

const [netns, ...numbers] = process.argv.slice(2);
void fill(netns, ...(numbers.map(Number) as [number, number, number, number?]));
