import { selectorsOf } from '../../node/config/route';
import type { Mode, Route, RouteSelectors, Sampling } from '../../node/config/types';
import { invalid } from '../../protocol/error';
import { TRACE_NAMES } from '../../protocol/trace-type';
import {
  argument,
  type Command,
  changeNode,
  defineCommand,
  defineGroup,
  type GlobalOptions,
  jsonOption,
  valueOption,
  withNode,
} from '../command';
import {
  readRouteWords,
  routingWarnings,
  type Words,
  withRouteWords,
  withWords,
  wordsArgument,
} from '../iproute2';
import { printState, table } from '../output';

const prefix = argument('Destination prefix, such as 2001:db8::/64 or 192.0.2.0/24');

const selectors = {
  dev: valueOption('Only packets that leave by this interface'),
  from: valueOption('Only packets from this prefix'),
  protocol: valueOption('Only this protocol: tcp, udp, icmp, icmpv6, sctp or a number'),
  sport: valueOption('Only this source port'),
  dport: valueOption('Only this destination port'),
};

function selectorsIn({ dev, from, protocol, sport, dport }: RouteSelectors): RouteSelectors {
  return { dev, from, protocol, sport, dport };
}

function changeRoute(
  args: GlobalOptions & { prefix: string },
  words: Words,
  change: Parameters<typeof changeNode>[1],
): Promise<void> {
  return changeNode(args, async (node) => {
    const { changes, warnings } = await change(node);
    return { changes, warnings: [...warnings, ...routingWarnings(node.netns, args.prefix, words)] };
  });
}

function putCommand(verb: 'add' | 'replace', describe: string): Command {
  return defineCommand({
    usage: `${verb} <prefix> [words..]`,
    describe,
    examples: [
      [`route ${verb} 2001:db8:5::/64 --ns 123 --freq 1/100`, 'One packet in a hundred'],
      [`route ${verb} 2001:db8:5::/64 --ns 123 --freq 1/100 --sample flows`, 'One flow in a hundred'],
      [
        `route ${verb} 2001:db8:5::/64 --ns 123 --mode encap --tundst 2001:db8::4`,
        'In a tunnel to the far edge',
      ],
      [`route ${verb} 192.0.2.0/24 --ns 123 --mode encap --tundst 2001:db8::4`, 'IPv4, always in a tunnel'],
      [`route ${verb} ::/0 --ns 0 --dport 443 --trace-type node-id,queue-depth`, 'One service, two fields'],
      [`route ${verb} cd00::/64 encap ioam6 dex ns 123`, "In iproute2's words, with option type 0x31"],
    ],
    options: (yargs) =>
      yargs
        .positional('prefix', prefix)
        .positional('words', wordsArgument)
        .options({
          ns: valueOption('IOAM namespace (required)'),
          'trace-type': valueOption(`A number (default 0xf00000), or any of ${TRACE_NAMES.join(', ')}`),
          'ext-flags': valueOption('0x80 flow ID, 0x40 sequence number (default 0xc0)'),
          freq: valueOption('K/N marks K of every N packets (default 1/1)'),
          sample: valueOption('Which K of N: the first (default), random packets, or whole flows'),
          mode: valueOption("inline (default), encap, or auto: inline for the node's own packets only"),
          tunsrc: valueOption("The tunnel's source (default: the kernel's choice for tundst)"),
          tundst: valueOption("The IPv6 address of the tunnel's end, for encap and auto"),
          'option-type': valueOption('0x11 (default) or 0x31'),
          'flow-id': valueOption('One flow ID for all packets of the route'),
          ...selectors,
        }),
    run: (given) => {
      const words = readRouteWords(given.words);
      const args = withRouteWords(given, words);
      const { ns, traceType, extFlags, freq, tunsrc, tundst, optionType, flowId } = args;
      if (ns === undefined) throw invalid('the route needs an IOAM namespace; give --ns ID, or "dex ns ID"');
      const options = {
        ns,
        traceType,
        extFlags,
        freq,
        sample: args.sample as Sampling,
        mode: args.mode as Mode,
        tunsrc,
        tundst,
        optionType,
        flowId,
        ...selectorsIn(args),
      };
      return changeRoute(args, words, (node) => node.route[verb](args.prefix, options));
    },
  });
}

const del = defineCommand({
  usage: ['del <prefix> [words..]', 'delete'],
  describe: 'Stop marking packets for a prefix',
  examples: [
    ['route del 2001:db8:5::/64', 'Every route for the prefix'],
    ['route del ::/0 --dport 443', 'Only the one with just this selector'],
    ['route del ::/0 --exact', 'Only the one without selectors'],
  ],
  options: (yargs) =>
    yargs
      .positional('prefix', prefix)
      .positional('words', wordsArgument)
      .options({
        ...selectors,
        exact: {
          type: 'boolean',
          describe: 'Keep the routes that have other selectors, also if none is given',
        },
      }),
  run: (args) => {
    const words = readRouteWords(args.words);
    const only = selectorsIn(withWords(args, words, ['from']));
    // As with iproute2, the words that added a route delete that one alone.
    const isOne = args.exact || [words, only].flatMap(Object.values).some((value) => value !== undefined);
    return changeRoute(args, words, async (node) => {
      const isAmbiguous = words.dev !== undefined && args.dev === undefined && !args.exact;
      if (isAmbiguous && (await node.route.show(args.prefix)).some(({ dev }) => dev === words.dev))
        throw invalid(
          `the word dev is not the selector; give --dev ${words.dev} for the route that has it, or --exact for the other`,
        );
      return node.route.del(args.prefix, isOne ? only : undefined);
    });
  },
});

function render(routes: Route[]): string {
  return table(
    ['PREFIX', 'NS', 'FREQ', 'TRACE TYPE', 'EXT FLAGS', 'OPTION', 'MODE', 'TUNNEL', 'FLOW ID', 'ONLY'],
    routes.map((route) => [
      route.prefix,
      route.ns,
      route.sample ? `${route.freq} ${route.sample}` : route.freq,
      route.traceType,
      route.extFlags,
      route.optionType,
      route.mode,
      route.tundst && `${route.tunsrc ?? 'auto'} > ${route.tundst}`,
      route.flowId,
      selectorsOf(route).join(' ') || null,
    ]),
  );
}

const show = defineCommand({
  usage: ['show [prefix]', 'list'],
  describe: 'List the routes',
  examples: [['route show --json', 'For a script']],
  options: (yargs) =>
    yargs
      .positional('prefix', { type: 'string', describe: 'Only the routes of this prefix' })
      .options(jsonOption),
  run: async (args) => printState(args, await withNode(args, (node) => node.route.show(args.prefix)), render),
});

export const routeCommand = defineGroup(
  'route',
  'Choose the packets to mark',
  ['route add 2001:db8:5::/64 --ns 123', 'Mark every packet for a prefix'],
  [
    putCommand('add', 'Mark packets for a prefix as they leave by a core interface'),
    putCommand('replace', 'Add a route, or change the one with this prefix and these selectors'),
    del,
    show,
  ],
);
