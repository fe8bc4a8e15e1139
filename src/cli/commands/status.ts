import type { Status } from '../../node/status';
import { hex, printable } from '../../protocol/values';
import { defineCommand, jsonOption, withNode } from '../command';
import { printState, styled, table } from '../output';
import { suspensionLines } from '../suspension-report';

function render(status: Status): string {
  const limit = status.eventRateLimit ? `at most ${status.eventRateLimit} events a second` : 'no event limit';
  const wide = status.idWide === null ? '' : ` (wide ${hex(status.idWide)})`;
  const interfaces = table(
    ['INTERFACE', 'ROLE', 'HOOK', 'ID', 'WIDE ID', 'STATE'],
    status.interfaces.map(({ name, role, hook, id, idWide, state, method, xdpMode }) => [
      name,
      role,
      hook,
      id,
      idWide,
      method ? `${state} (${xdpMode ? `${xdpMode} XDP, ` : ''}${method})` : state,
    ]),
  );
  return [
    `node ${status.id ?? 'without an ID'}${wide}, named ${printable(status.name)}, ${limit}`,
    `namespaces ${status.namespaces}, schemas ${status.schemas}, routes ${status.routes}, drop reasons ${status.dropReasons ? 'on' : 'off'}`,
    '',
    status.interfaces.length ? interfaces : 'No interface is attached; start with "ioamctl attach IFACE".',
    ...suspensionLines(status),
    ...(status.warnings.length ? [''] : []),
    ...status.warnings.map((warning) => `${styled('yellow', 'warning:')} ${printable(warning)}`),
  ].join('\n');
}

export const statusCommand = defineCommand({
  usage: 'status',
  describe: 'Show the node, its interfaces, and where marking is suspended',
  examples: [['status --netns r1', 'The node in the network namespace r1']],
  options: (yargs) => yargs.options(jsonOption),
  run: async (args) => printState(args, await withNode(args, (node) => node.status()), render),
});
