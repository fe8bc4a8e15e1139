import { invalid } from '../../protocol/error';
import { changeNode, defineCommand, defineGroup, orNone, valueOption } from '../command';

const set = defineCommand({
  usage: 'set',
  describe: "Change the node's name, IDs or limits",
  examples: [
    ['node set --id 1', 'The ID that its events carry'],
    ['node set --name spine1', 'The name that collectors show'],
    ['node set --event-rate-limit 0', 'Report every marked packet, however many'],
    ['node set --flow-table-size 2000000', 'Make room for a million active flows'],
  ],
  options: (yargs) =>
    yargs.options({
      name: valueOption(
        'What collectors call the node, or "none" for the name of its network namespace or host',
      ),
      id: valueOption('24-bit node ID, or "none" for the ioam6_id sysctl'),
      'id-wide': valueOption('56-bit node ID, or "none" for the ioam6_id_wide sysctl'),
      'event-rate-limit': valueOption('Events a second; 0 lifts the limit (default 100000)'),
      'export-ports': valueOption(
        'Ports besides 4739 and 4740 whose packets are never marked: 2055,9995 or "none"',
      ),
      'flow-table-size': valueOption('Places for flows, two for each that is active, or "none" for 262144'),
    }),
  run: async (args) => {
    const ports = orNone(args.exportPorts);
    const options = {
      name: orNone(args.name),
      id: orNone(args.id),
      idWide: orNone(args.idWide),
      eventRateLimit: args.eventRateLimit,
      exportPorts: ports === null ? [] : ports?.toString().split(','),
      flowTableSize: orNone(args.flowTableSize),
    };
    if (Object.values(options).every((value) => value === undefined)) {
      throw invalid(
        'nothing to set; give --name, --id, --id-wide, --event-rate-limit, --export-ports or --flow-table-size',
      );
    }
    await changeNode(args, (node) => node.set(options));
  },
});

export const nodeCommand = defineGroup(
  'node',
  "Set the node's name, IDs and limits",
  ['node set --id 1', 'Give the node its ID'],
  [set],
);
