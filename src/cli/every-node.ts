/** For the package's scripts: `every-node.js refresh|reset` does that to each node of this machine, and makes none. */
import { IoamNode } from '../node/node';
import { list } from '../node/state/bpffs';
import { parseChoice } from '../protocol/values';
import { warn } from './output';

async function main(): Promise<void> {
  const action = parseChoice(process.argv[2], 'the action', ['refresh', 'reset'] as const);
  for (const netns of [undefined, ...list('/run/netns')]) {
    let node: IoamNode | undefined;
    try {
      node = await IoamNode.open({ netns });
      if (node.store.identity() !== undefined) await node[action]();
    } catch (error) {
      warn(`cannot ${action} the node${netns ? ` in ${netns}` : ''}: ${(error as Error).message}`);
      process.exitCode = 1;
    } finally {
      await node?.close();
    }
  }
}

void main();
