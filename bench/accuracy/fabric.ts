/** Three leaves and two spines under BGP, with a host on each leaf. Every cable runs through a bridge that can fail. */
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { Lab } from '../../src/lab/lab';

export const NAMESPACE = 123;
export const LEAVES = ['leaf1', 'leaf2', 'leaf3'];
export const SPINES = ['spine1', 'spine2'];
export const HOSTS = ['host1', 'host2', 'host3'];
/** The one host that is a node itself. */
export const NODE_HOST = 'host3';
export const NODES = [...LEAVES, ...SPINES, NODE_HOST];
export const WIRE = 'wire';
/** The hosts' networks are all within this, and nothing else is. */
export const HOST_RANGE = 'fd01::/16';

const CONVERGENCE_MS = 30_000;

/** One end of a cable, and so the direction that leaves there. */
export interface End {
  cable: number;
  node: string;
  port: string;
  address: string;
  /** The bridge's port that it is plugged into. */
  socket: string;
  far: End;
}

export const idOf = (node: string): number => NODES.indexOf(node) + 1;
export const leafOf = (host: string): string => LEAVES[HOSTS.indexOf(host)];
const networkOf = (host: string): string => `fd01:${HOSTS.indexOf(host) + 1}::`;
export const usualAddress = (host: string): string => `${networkOf(host)}10`;
/** Faults that need a destination of their own use this one, which takes UDP alone. */
export const spareAddress = (host: string): string => `${networkOf(host)}20`;

function layCables(): End[] {
  const pairs = [...LEAVES.flatMap((leaf) => SPINES.map((spine) => [leaf, spine])), ['leaf1', 'spine1']];
  const ends: End[] = [];
  for (const [cable, nodes] of pairs.entries()) {
    const [a, b] = nodes.map((node, side) => ({
      cable,
      node,
      port: `eth${ends.filter((end) => end.node === node).length + 1}`,
      address: `fd00:${cable + 1}::${side + 1}`,
      socket: `c${cable}s${side}`,
    })) as End[];
    ends.push(Object.assign(a, { far: b }), Object.assign(b, { far: a }));
  }
  return ends;
}

export const ENDS = layCables();
export const endsOf = (node: string): End[] => ENDS.filter((end) => end.node === node);

function birdConfig(router: string): string {
  const sessions = endsOf(router).map(
    ({ port, address, far }) =>
      `protocol bgp ${port} from fabric { local ${address}; neighbor ${far.address} as ${65_000 + idOf(far.node)}; }`,
  );
  const originates = LEAVES.includes(router) ? 'where source = RTS_DEVICE' : 'all';
  return `router id 10.0.0.${idOf(router)};
protocol device { scan time 1; }
protocol direct { ipv6; interface "eth0"; }
protocol kernel { ipv6 { export where source = RTS_BGP; }; merge paths on; }
template bgp fabric {
  local as ${65_000 + idOf(router)}; hold time 60; connect delay time 1; connect retry time 1; error wait time 1, 1;
  ipv6 { import all; export ${originates}; };
}
${sessions.join('\n')}
`;
}

export class Fabric {
  private constructor(
    readonly lab: Lab,
    private readonly directory: string,
  ) {}

  /** `directory` takes BIRD's files. */
  static async create(directory: string): Promise<Fabric> {
    const lab = await Lab.create({ hosts: [...HOSTS, WIRE], routers: [...LEAVES, ...SPINES], links: [] });
    const fabric = new Fabric(lab, directory);
    try {
      fabric.plugIn();
      fabric.startRouting();
      await fabric.converged();
      await Promise.all(NODES.map((node) => fabric.joinDomain(node)));
      return fabric;
    } catch (error) {
      await lab.close();
      throw error;
    }
  }

  birdc(router: string, command: string): void {
    this.lab.run(router, `birdc -s ${join(this.directory, `${router}.sock`)} ${command}`);
  }

  /** Resolves once every router has all its equal paths to every host. */
  async converged(): Promise<void> {
    const hasAll = (router: string): boolean => {
      const routes = this.lab.run(router, 'ip -6 route show proto bird');
      const expected = HOSTS.filter((host) => leafOf(host) !== router).flatMap((host) =>
        endsOf(router).filter(({ far }) => LEAVES.includes(router) || far.node === leafOf(host)),
      );
      return routes.split(' via ').length - 1 === expected.length;
    };
    for (const start = Date.now(); ![...LEAVES, ...SPINES].every(hasAll); await sleep(250)) {
      if (Date.now() - start > CONVERGENCE_MS) throw new Error('BGP did not converge');
    }
  }

  private plugIn(): void {
    const { lab } = this;
    const batch = (member: string, lines: string[]): string =>
      lab.run(member, 'ip -batch -', lines.join('\n'));
    lab.sysctl(WIRE, 'ipv6/conf/default/disable_ipv6', 1);
    for (const { cable, node, port, address, socket, far } of ENDS) {
      batch(WIRE, [
        ...(socket < far.socket ? [`link add b${cable} up type bridge mcast_snooping 0`] : []),
        `link add ${socket} mtu 1600 type veth peer name ${port} mtu 1600 netns ${lab.netns(node)}`,
        `link set ${socket} master b${cable} up`,
      ]);
      batch(node, [`address add ${address}/64 dev ${port} nodad`, `link set ${port} up`]);
      lab.sysctl(node, 'ipv6/fib_multipath_hash_policy', 1);
    }
    for (const host of HOSTS) {
      const gateway = `${networkOf(host)}1`;
      batch(leafOf(host), [
        `link add eth0 type veth peer name eth0 netns ${lab.netns(host)}`,
        `address add ${gateway}/64 dev eth0 nodad`,
        'link set eth0 up',
      ]);
      batch(host, [
        `address add ${usualAddress(host)}/64 dev eth0 nodad`,
        `address add ${spareAddress(host)}/64 dev eth0 nodad preferred_lft 0`,
        'link set eth0 up',
        `route add default via ${gateway}`,
      ]);
      // So that a counter in the bridge counts packets, and no aggregates.
      lab.run(host, 'ethtool -K eth0 tso off gso off');
    }
  }

  private startRouting(): void {
    for (const router of [...LEAVES, ...SPINES]) {
      const path = join(this.directory, router);
      writeFileSync(`${path}.conf`, birdConfig(router));
      this.lab
        .spawn(router, 'bird', ['-f', '-c', `${path}.conf`, '-s', `${path}.sock`])
        .stderr.pipe(process.stderr);
    }
  }

  /** No interface gets an ID: the links must be told apart with nothing set up. */
  private async joinDomain(node: string): Promise<void> {
    const isFirst = node === NODE_HOST || (LEAVES.includes(node) && node !== leafOf(NODE_HOST));
    const others = HOSTS.filter((host) => host !== node && leafOf(host) !== node);
    await this.lab.node(node).apply({
      version: 1,
      node: { name: node, id: idOf(node) },
      namespaces: [{ id: NAMESPACE }],
      interfaces: [
        ...endsOf(node).map(({ port }) => ({ name: port })),
        ...(SPINES.includes(node) ? [] : [{ name: 'eth0', edge: isFirst && node !== NODE_HOST }]),
      ],
      routes: isFirst ? others.map((host) => ({ prefix: `${networkOf(host)}/64`, ns: NAMESPACE })) : [],
    });
  }
}
