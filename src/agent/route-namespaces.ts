import type { Route } from '../node/config/types';
import { hostMask, parseAddress, parsePrefix, prefixContains } from '../protocol/address';
import { ALL_IPV4, type Suspended } from '../protocol/suspension';

/** A suspension holds for every IOAM namespace, but a collector files each finding under one. */
export class RouteNamespaces {
  private readonly byTunnelEnd = new Map<string, number>();
  private readonly ipv4ByTunnelEnd = new Map<string, number>();
  /** The longest prefixes first, each with its namespaces by address: in hex, as a Map hashes only 64 bits of a bigint. */
  private readonly byPrefix: [length: number, namespaces: Map<string, number>][];
  private readonly fallback: number;

  constructor(routes: readonly Route[]) {
    const byLength = new Map<number, Map<string, number>>();
    for (const { prefix, tundst, ns } of routes.toReversed()) {
      const { address, length, ipv4 } = parsePrefix(prefix);
      byLength.set(length, (byLength.get(length) ?? new Map()).set(address.toString(16), ns));
      if (tundst) this.byTunnelEnd.set(tundst, ns);
      if (tundst && ipv4) this.ipv4ByTunnelEnd.set(tundst, ns);
    }
    this.byPrefix = [...byLength].sort(([a], [b]) => b - a);
    this.fallback = routes[0]?.ns ?? 0;
  }

  /** That of the first route with the destination's longest prefix, or else with the tunnel's end. */
  of({ destination, tunnelEnd }: Suspended): number {
    if (!destination || destination === ALL_IPV4)
      return (destination ? this.ipv4ByTunnelEnd : this.byTunnelEnd).get(tunnelEnd ?? '') ?? this.fallback;
    const address = parseAddress(destination);
    for (const [length, namespaces] of this.byPrefix) {
      const prefix = { address: address & ~hostMask(length), length };
      const namespace = namespaces.get(prefix.address.toString(16));
      if (namespace !== undefined && prefixContains(prefix, address)) return namespace;
    }
    return this.fallback;
  }
}
