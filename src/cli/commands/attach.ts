import { HOOKS, type Hook } from '../../node/config/types';
import { argument, changeNode, defineCommand, valueOption } from '../command';

const interfaces = { ...argument('Interface names'), array: true } as const;

export const attachCommand = defineCommand({
  usage: 'attach <interfaces..>',
  describe: 'Make interfaces part of the IOAM domain',
  examples: [
    ['attach eth1 eth2', 'Two interfaces inside the domain'],
    ['attach eth0 --edge --id 10', 'The boundary, which no IOAM option crosses'],
    ['attach eth1 --hook xdp-forward', 'Forward in XDP, past netfilter and the qdiscs'],
  ],
  options: (yargs) =>
    yargs.positional('interfaces', interfaces).options({
      edge: { type: 'boolean', describe: 'The interface is the boundary of the domain' },
      hook: valueOption(`Where the work happens: ${HOOKS.join(', ')} (default tc)`),
      id: valueOption('16-bit interface ID (default: its ioam6_id sysctl)'),
      'id-wide': valueOption('32-bit interface ID (default: its ioam6_id_wide sysctl)'),
    }),
  run: (args) =>
    changeNode(args, (node) =>
      node.attach(args.interfaces, {
        edge: args.edge,
        hook: args.hook as Hook,
        id: args.id,
        idWide: args.idWide,
      }),
    ),
});

export const detachCommand = defineCommand({
  usage: 'detach <interfaces..>',
  describe: 'Take our programs off interfaces',
  examples: [['detach eth1', 'Leave eth1 alone from now on']],
  options: (yargs) => yargs.positional('interfaces', interfaces),
  run: (args) => changeNode(args, (node) => node.detach(args.interfaces)),
});
