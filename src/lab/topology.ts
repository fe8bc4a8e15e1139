/** Link number N (from 1) joins fd00:N::1 at its first end to fd00:N::2 at its second. */
export interface Topology {
  hosts: readonly string[];
  routers: readonly string[];
  links: readonly (readonly [string, string])[];
}

/** One end of a link. */
export interface Port {
  owner: string;
  peer: string;
  /** The interface's name: `to-` and the peer's. */
  name: string;
  address: string;
  peerAddress: string;
  subnet: string;
}

/** source, r1, r2 and so on, and sink, in a row. */
export function line(routerCount: number): Topology {
  const routers = Array.from({ length: routerCount }, (_, index) => `r${index + 1}`);
  const names = ['source', ...routers, 'sink'];
  return {
    hosts: ['source', 'sink'],
    routers,
    links: names.slice(1).map((name, index) => [names[index], name]),
  };
}

export function portsOf({ links }: Topology): Port[] {
  return links.flatMap((ends, index) => {
    const network = `fd00:${index + 1}::`;
    return ends.map((owner, end) => ({
      owner,
      peer: ends[1 - end],
      name: `to-${ends[1 - end]}`,
      address: `${network}${end + 1}`,
      peerAddress: `${network}${2 - end}`,
      subnet: `${network}/64`,
    }));
  });
}

/** For each subnet that `name` is not on, the ports that start a shortest path there. */
export function shortestPaths(topology: Topology, name: string): Map<string, Port[]> {
  const ports = portsOf(topology);
  const routes = new Map<string, Port[]>();
  for (const subnet of new Set(ports.map((port) => port.subnet))) {
    const distances = new Map(ports.filter((port) => port.subnet === subnet).map(({ owner }) => [owner, 0]));
    for (const [reached, distance] of distances) {
      if (!topology.routers.includes(reached)) continue;
      for (const { owner, peer } of ports)
        if (owner === reached && !distances.has(peer)) distances.set(peer, distance + 1);
    }
    const own = distances.get(name);
    if (own)
      routes.set(
        subnet,
        ports.filter(
          ({ owner, peer }) =>
            owner === name && topology.routers.includes(peer) && distances.get(peer) === own - 1,
        ),
      );
  }
  return routes;
}
