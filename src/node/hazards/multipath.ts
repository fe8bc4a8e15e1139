/** Whatever gives one flow two paths, or moves it to another. */
import { prefixText } from '../../protocol/address';
import type { Config, Route } from '../config/types';
import { type DoctorFinding, each, listed, warning } from '../finding';
import { coresOf, forwardersOf, routesText, tunnelsOf } from './roles';
import { rulesText } from './routing-rules';
import { MAX_ENTRIES, type Surroundings } from './surroundings';

const USE_POLICY_1 = 'run "sysctl net.ipv6.fib_multipath_hash_policy=1"';
const DRAIN = 'drain connections to anycast servers behind this router first, since those would be reset';
const TRANSPORT_SELECTORS = ['ipproto', 'sport', 'dport'];

/** `undefined` if the node has none. */
function multipathText(node: Surroundings): string | undefined {
  const prefixes = node
    .routes('ipv6')
    .filter(({ multipath }) => multipath)
    .map(({ prefix }) => prefixText(prefix));
  if (prefixes.length) return each('multipath route', prefixes);
  return node.cutShort.has('routes')
    ? `any multipath route past the ${MAX_ENTRIES} routes that were read`
    : undefined;
}

/** Gives `tell` the words for the node's multipath routes, if it routes by any. */
function ifMultipath(node: Surroundings, tell: (routes: string) => DoctorFinding): DoctorFinding[] {
  const routes = node.forwards && multipathText(node);
  return routes ? [tell(routes)] : [];
}

function splitsFlows(route: Route): boolean {
  const [marked, of] = route.freq.split('/');
  return marked !== of && route.sample !== 'flows';
}

function sampledTunnels(config: Config): DoctorFinding[] {
  const routes = tunnelsOf(config).filter(splitsFlows);
  if (routes.length === 0) return [];
  return [
    warning(
      'ecmp',
      `only some packets of a flow take the tunnel of ${routesText(routes)}, and where that has another path, they are reordered, and connections to anycast servers are reset`,
      'give --sample flows, or --freq 1/1',
    ),
  ];
}

function leftToKernel(config: Config, node: Surroundings): DoctorFinding[] {
  const names = forwardersOf(config);
  if (names.length === 0 || node.hashPolicy === '1' || !node.forwards) return [];
  const rules =
    node.hashPolicy === '0'
      ? node
          .routingRules('ipv6')
          .filter(({ selectors }) => selectors.some((word) => TRANSPORT_SELECTORS.includes(word)))
      : undefined;
  if (rules?.length === 0) return [];
  const cause = `multipath hash policy ${node.hashPolicy}${rules ? ` and ${rulesText(rules)}` : ''}`;
  return ifMultipath(node, (routes) =>
    warning(
      'ecmp',
      `with ${cause}, xdp-forward on ${listed(names)} leaves ${routes} to the kernel, which is safe but slower`,
      USE_POLICY_1,
    ),
  );
}

function spreadAnew(doing: string, routes: string): DoctorFinding {
  return warning(
    'ecmp',
    `with multipath hash policy 1, ${doing} spreads flows anew, once, over the paths of ${routes}`,
    DRAIN,
  );
}

/** Of a router that does not run ioamctl yet, or never will. */
function unattached({ interfaces }: Config, node: Surroundings): DoctorFinding[] {
  const policy = node.hashPolicy;
  if (interfaces.length > 0 || policy === '3') return [];
  return ifMultipath(node, (routes) =>
    policy === '1'
      ? spreadAnew('attaching a core or xdp-forward interface', routes)
      : warning(
          'ecmp',
          `with multipath hash policy ${policy} and no interface attached, a packet marked inline can take another path of ${routes} than its flow`,
          `attach the interfaces, or ${USE_POLICY_1}`,
        ),
  );
}

function splittingBonds(config: Config, node: Surroundings): DoctorFinding[] {
  const isUnattachedRouter = node.forwards && config.interfaces.length === 0;
  return node.devices
    .filter(({ hashesPorts }) => hashesPorts)
    .flatMap((bond) => {
      const cores = coresOf(config).filter((name) =>
        node.withLower([name]).some(({ ifindex, master }) => [ifindex, master].includes(bond.ifindex)),
      );
      if (cores.length === 0 && !isUnattachedRouter) return [];
      return warning(
        'ecmp',
        `the bond ${bond.name} finds no ports behind a mark, so it can reorder partly marked flows${cores.length ? ` that leave by ${listed(cores)}` : ''}`,
        `run "ip link set ${bond.name} type bond xmit_hash_policy encap3+4"`,
      );
    });
}

export function multipathHazards(config: Config, node: Surroundings): DoctorFinding[] {
  return [sampledTunnels, leftToKernel, unattached, splittingBonds].flatMap((find) => find(config, node));
}

/** On these interfaces the kernel's own hash takes the place of the card's. */
export function movedFlows(present: Config, wanted: Config, node: Surroundings): DoctorFinding[] {
  const [before, after] = [present, wanted].map((config) => [...coresOf(config), ...forwardersOf(config)]);
  const changed = [...before, ...after].filter((name) => before.includes(name) !== after.includes(name));
  const existing = changed.filter((name) => node.devices.some((device) => device.name === name));
  if (existing.length === 0 || node.hashPolicy !== '1') return [];
  return ifMultipath(node, (routes) => spreadAnew(`this change of ${listed(existing)}`, routes));
}
