import type { Route } from '../node/config/types';
import { hostMask, parseAddress, parsePrefix } from '../protocol/address';
import type { Suspended } from '../protocol/suspension';

/** A suspension holds for every IOAM namespace, but a collector files each finding under one. */
export class RouteNamespaces {
  private readonly byTunnelEnd = new Map<string, number>();
  /** The longest prefixes first, each length with its namespaces by address. */
  private readonly byPrefix: [length: number, namespaces: Map<bigint, number>][];
  private readonly fallback: number;

  constructor(routes: readonly Route[]) {
    const byLength = new Map<number, Map<bigint, number>>();
    for (const { prefix, tundst, ns } of routes.toReversed()) {
      const { address, length } = parsePrefix(prefix);
      byLength.set(length, (byLength.get(length) ?? new Map()).set(address, ns));
      if (tundst) this.byTunnelEnd.set(tundst, ns);
    }
    this.byPrefix = [...byLength].sort(([a], [b]) => b - a);
    this.fallback = routes[0]?.ns ?? 0;
  }

  /** That of the first route with the destination's longest prefix, or else with the tunnel's end. */
  of({ destination, tunnelEnd }: Suspended): number {
    if (!destination) return this.byTunnelEnd.get(tunnelEnd ?? '') ?? this.fallback;
    const address = parseAddress(destination);
    for (const [length, namespaces] of this.byPrefix) {
      const namespace = namespaces.get(address & ~hostMask(length));
      if (namespace !== undefined) return namespace;
    }
    return this.fallback;
  }
}
