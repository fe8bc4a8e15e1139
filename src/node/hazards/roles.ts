/** What a configuration makes a node do to packets. */
import { isIpv4Prefix } from '../config/route';
import type { Config, Route } from '../config/types';
import { listed } from '../finding';
import type { Family } from '../kernel/family';
import type { HookedChain } from '../kernel/nftables';
import type { Surroundings } from './surroundings';

export function coresOf({ interfaces }: Config): string[] {
  return interfaces.filter(({ edge }) => !edge).map(({ name }) => name);
}

/** A node with an edge takes the mark off as a packet arrives, so only on other routers does the kernel see it. */
export function showsMarks({ interfaces }: Config, { forwards }: Surroundings): boolean {
  return forwards && !interfaces.some(({ edge }) => edge);
}

/** Whether the node is one that other nodes' tunnels run through. */
export function isTransit(config: Config, node: Surroundings): boolean {
  return showsMarks(config, node) && config.interfaces.length > 0;
}

/** Whether the node has a way for IPv4 into the domain. Where it has none, its rules for IPv4 cannot matter. */
export function routesIpv4(config: Config, node: Surroundings): boolean {
  return node.routesBy(coresOf(config), 'ipv4')?.length !== 0;
}

/** What `find` gives, if IPv4 that other nodes tunnel through this one would otherwise be forwarded here. */
export function onIpv4Transit<T>(config: Config, node: Surroundings, find: () => T[]): T[] {
  const forwards = (name: string): boolean => node.ipv4Setting(name, 'forwarding') !== 0;
  const found = isTransit(config, node) && coresOf(config).some(forwards) ? find() : [];
  // The routes come last, since they are the largest table.
  return found.length > 0 && routesIpv4(config, node) ? found : [];
}

export function familyOf({ prefix }: Route): Family {
  return isIpv4Prefix(prefix) ? 'ipv4' : 'ipv6';
}

export function tunnelsOf(config: Config): Route[] {
  return coresOf(config).length ? config.routes.filter(({ mode }) => mode !== 'inline') : [];
}

/** Routes that share a prefix are counted, so that a message differs for each one more. */
export function routesText(routes: readonly Route[]): string {
  const prefixes = listed(routes.map(({ prefix }) => prefix));
  return routes.length === 1 ? `the route ${prefixes}` : `${routes.length} routes (${prefixes})`;
}

/** The chains that a packet passes on its way through the node, in and out by the named interfaces. */
export function chainsOnTheWay(
  node: Surroundings,
  interfaces: readonly string[],
  family: Family,
): HookedChain[] {
  const passed = node.withLower(interfaces).map(({ name }) => name);
  return node
    .chains(family)
    .filter(
      ({ hook, devices }) =>
        hook !== 'input' && hook !== 'output' && (devices?.some((name) => passed.includes(name)) ?? true),
    );
}

export function forwardersOf({ interfaces }: Config): string[] {
  return interfaces.filter(({ hook }) => hook === 'xdp-forward').map(({ name }) => name);
}
