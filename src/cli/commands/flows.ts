import { socketText } from '../../collector/diagnose/wording';
import type { Flow } from '../../node/flows';
import { protocolName } from '../../protocol/values';
import { defineCommand, jsonOption, withNode } from '../command';
import { printState, table } from '../output';

function render(flows: Flow[]): string {
  return table(
    ['NS', 'FLOW ID', 'PROTOCOL', 'SOURCE', 'DESTINATION', 'PACKETS', 'LAST SEEN'],
    flows.map((flow) => [
      flow.namespace,
      flow.flowId,
      flow.protocol === undefined ? null : protocolName(flow.protocol),
      flow.src && socketText(flow.src, flow.srcPort),
      flow.dst && socketText(flow.dst, flow.dstPort),
      flow.packets,
      `${flow.lastSeen.slice(0, 19)}Z`,
    ]),
  );
}

export const flowsCommand = defineCommand({
  usage: 'flows',
  describe: 'List the flows that this node marks',
  examples: [['flows | head', 'The busiest']],
  options: (yargs) => yargs.options(jsonOption),
  run: async (args) => printState(args, await withNode(args, (node) => node.flows()), render),
});
