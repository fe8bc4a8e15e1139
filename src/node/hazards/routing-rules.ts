/** Policy routing, which sees only the outer header of a tunnel. */
import { type Prefix, parseAddress, parsePrefix, prefixContains } from '../../protocol/address';
import type { Config, Route } from '../config/types';
import { type DoctorFinding, each, listed, problem, warning } from '../finding';
import type { Family } from '../kernel/family';
import type { RoutingRule } from '../kernel/fib';
import { coresOf, familyOf, isTransit, onIpv4Transit, routesText, tunnelsOf } from './roles';
import type { Surroundings } from './surroundings';

const FLOW_SELECTORS = ['from', 'to', 'ipproto', 'sport', 'dport'];
/** A table with more routes is taken to have one for every prefix. */
const MAX_COMPARED_ROUTES = 64;
const EVERYWHERE = { ipv4: parsePrefix('0.0.0.0/0'), ipv6: parsePrefix('::/0') };
/** IPv4 cannot be marked inline. */
const REMEDIES = {
  ipv4: "narrow the route so that it leaves out the rule's packets",
  ipv6: "mark inline, or narrow the route so that it leaves out the rule's packets",
};

/** A route that marks in a tunnel, with its texts parsed. */
interface Tunnel {
  route: Route;
  to: Prefix;
  from: Prefix;
}

export function rulesText(rules: readonly RoutingRule[]): string {
  return each(
    rules.every(({ family }) => family === 'ipv4') ? 'IPv4 routing rule' : 'routing rule',
    rules.map(({ priority, selectors }) => `${priority} (${selectors.join(' ')})`),
  );
}

function overlap(a: Prefix, b: Prefix): boolean {
  return a.length <= b.length ? prefixContains(a, b.address) : prefixContains(b, a.address);
}

function matchesSome(rule: RoutingRule, { route, to, from }: Tunnel): boolean {
  const admits = (range: [number, number] | undefined, port: number | undefined): boolean =>
    !range || port === undefined || (port >= range[0] && port <= range[1]);
  return (
    rule.inverted ||
    (overlap(rule.to, to) &&
      overlap(rule.from, from) &&
      (rule.protocol ?? route.protocol) === (route.protocol ?? rule.protocol) &&
      admits(rule.sport, route.sport) &&
      admits(rule.dport, route.dport))
  );
}

/** Those of `tunnels` whose outer header the rule does not match. */
function unmatchedOutside(rule: RoutingRule, tunnels: Tunnel[], node: Surroundings): Tunnel[] {
  if (rule.family === 'ipv4' || !rule.selectors.every((word) => word === 'from' || word === 'to'))
    return tunnels;
  const sources = node.sourcesFor(
    tunnels.flatMap(({ route: { tunsrc, tundst } }) => (!tunsrc && tundst) || []),
  );
  return tunnels.filter(({ route: { tunsrc, tundst } }) => {
    if (!tundst) return true;
    const source = tunsrc ?? sources.get(tundst) ?? '::';
    const matches =
      prefixContains(rule.to, parseAddress(tundst)) && prefixContains(rule.from, parseAddress(source));
    return matches === rule.inverted;
  });
}

/** What a table sends by a core interface. A packet that it refuses, or sends elsewhere, is never marked. */
function coreboundPrefixes({ table, family }: RoutingRule, config: Config, node: Surroundings): Prefix[] {
  const routes = node.routesBy(coresOf(config), family);
  if (table === undefined || !routes) return [EVERYWHERE[family]];
  const prefixes = routes.filter((route) => route.table === table).map(({ prefix }) => prefix);
  return prefixes.length > MAX_COMPARED_ROUTES ? [EVERYWHERE[family]] : prefixes;
}

function ownTunnelHazards(config: Config, node: Surroundings, family: Family): DoctorFinding[] {
  const routes = tunnelsOf(config).filter((route) => familyOf(route) === family);
  if (routes.length === 0 || node.routingRules(family).length === 0) return [];
  const tunnels = routes.map((route) => ({
    route,
    to: parsePrefix(route.prefix),
    from: route.from ? parsePrefix(route.from) : EVERYWHERE[family],
  }));
  const tables = new Map<number | undefined, Prefix[]>();
  const escaping = new Set<Route>();
  const rules = node.routingRules(family).filter((rule) => {
    const matched = rule.steers ? tunnels.filter((tunnel) => matchesSome(rule, tunnel)) : [];
    const missed = unmatchedOutside(rule, matched, node);
    if (missed.length === 0) return false;
    const prefixes = tables.get(rule.table) ?? coreboundPrefixes(rule, config, node);
    tables.set(rule.table, prefixes);
    const steered = missed.filter(({ to }) => prefixes.some((prefix) => overlap(prefix, to)));
    for (const { route } of steered) escaping.add(route);
    return steered.length > 0;
  });
  if (rules.length === 0) return [];
  return [
    problem(
      'routing',
      `${rulesText(rules)} does not steer the tunnel of ${routesText([...escaping])}, so marked packets leave the path that it gives them`,
      REMEDIES[family],
    ),
  ];
}

function transitHazards(config: Config, node: Surroundings): DoctorFinding[] {
  if (!isTransit(config, node)) return [];
  const rules = node
    .routingRules('ipv6')
    .filter(({ selectors }) => selectors.some((word) => FLOW_SELECTORS.includes(word)));
  if (rules.length === 0) return [];
  return [
    warning(
      'routing',
      `${rulesText(rules)} goes by addresses or ports, so if another node tunnels packets from ${listed(coresOf(config))}, it sees only the outer header`,
      'mark such traffic inline',
    ),
  ];
}

/** A tunnel goes by the routes of IPv6, so it escapes a rule whatever that selects by. */
function ipv4TransitHazards(config: Config, node: Surroundings): DoctorFinding[] {
  const rules = onIpv4Transit(config, node, () => node.routingRules('ipv4'));
  if (rules.length === 0) return [];
  return [
    warning(
      'routing',
      `if another node tunnels IPv4 packets from ${listed(coresOf(config))}, ${rulesText(rules)} does not see them`,
      'leave such traffic unmarked, or end its tunnel before this node',
    ),
  ];
}

export function routingHazards(config: Config, node: Surroundings): DoctorFinding[] {
  return [
    ...ownTunnelHazards(config, node, 'ipv6'),
    ...ownTunnelHazards(config, node, 'ipv4'),
    ...transitHazards(config, node),
    ...ipv4TransitHazards(config, node),
  ];
}
