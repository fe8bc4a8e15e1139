/** A generator, a router and a sink on veth, arranged so that all the router's work runs in one kernel thread. */
import { execFile, execFileSync } from 'node:child_process';
import { readdirSync, readFileSync } from 'node:fs';
import { promisify } from 'node:util';
import type { IoamNode } from '../../src';
import { Lab } from '../../src/lab/lab';
import { addon, closeAll, type Descriptor, unless } from '../../src/node/kernel/addon';
import { listDevices } from '../../src/node/kernel/devices';
import { word } from '../../src/node/state/layout';
import { addIpv4, ipv4Of } from '../../test/support/ipv4';
import { etherTypeOf, hexBytes } from '../../test/support/packet';
import { ADDRESSES, DESTINATIONS, destinationPrefix, type Mix, MTU } from '../grid';
import { fileOf } from '../support/tools';

export const SLICE_PACKETS = 2000;
const ROUTER_MAC = '02:00:00:00:00:01';
const SINK_MAC = '02:00:00:00:00:02';
const XDP = 37;
const ETHERNET_BYTES = 14;

export interface Traffic {
  plain: Buffer;
  marked?: Buffer;
  /** The length of the UDP datagram that both end in. */
  datagramBytes: number;
  isTunnelled: boolean;
  every: number;
  flows: number;
  destinations: number;
}

function napiThreads(device: string): number[] {
  const name = `napi/${device}-`;
  const isNapi = (pid: string): boolean =>
    !!unless(['ENOENT', 'ESRCH'], () => readFileSync(`/proc/${pid}/comm`, 'latin1').startsWith(name));
  return readdirSync('/proc')
    .filter((pid) => /^\d+$/.test(pid) && isNapi(pid))
    .map(Number);
}

export class Rig {
  private readonly held: Descriptor[] = [];
  private readonly counters: Descriptor[] = [];
  private readonly threads = new Map<string, number>();

  private constructor(
    readonly lab: Lab,
    readonly generators: string[],
    private readonly sinks: string[],
  ) {}

  /** With two generators, the router can work on two cores. */
  static async create({ mix, generatorCount = 1 }: { mix?: Mix; generatorCount?: number }): Promise<Rig> {
    const generators = ['gen', 'gen2'].slice(0, generatorCount);
    const sinks = mix === 'two-paths' ? ['sink', 'sink2'] : ['sink'];
    const links = [
      ...generators.map((name): [string, string] => [name, 'router']),
      ...sinks.map((name): [string, string] => ['router', name]),
    ];
    // The first two links have the ADDRESSES.
    links.splice(1, 0, ...links.splice(generatorCount, 1));
    const lab = await Lab.create({ hosts: [...generators, ...sinks], routers: ['router'], links });
    const rig = new Rig(lab, generators, sinks);
    await rig.build(mix).catch(async (error) => {
      await rig.close();
      throw error;
    });
    return rig;
  }

  get node(): IoamNode {
    return this.lab.node('router');
  }

  get inputs(): string[] {
    return this.generators.map((name) => `to-${name}`);
  }

  get outputs(): string[] {
    return this.sinks.map((name) => `to-${name}`);
  }

  /** The rig as the load tool takes it. Call it once the hook is attached, which may restart NAPI. */
  describe(traffic: Traffic, sent: number, generator = 'gen'): string {
    const { plain, marked, every, flows, destinations } = traffic;
    const frame = (packet: Buffer): (number | string)[] => [
      ETHERNET_BYTES + (traffic.isTunnelled ? packet.length - plain.length : 0),
      ETHERNET_BYTES + packet.length - traffic.datagramBytes,
      Buffer.concat([hexBytes(`${ROUTER_MAC} 020000000003 ${etherTypeOf(packet)}`), packet]).toString('hex'),
    ];
    const netns = `/run/netns/${this.lab.netns(generator)}`;
    return [
      netns,
      this.threadOf(`to-${generator}`),
      sent,
      marked ? every : 0,
      flows,
      destinations,
      frame(plain),
      frame(marked ?? plain),
    ].join(',');
  }

  packetsAtSink(): number {
    const counts = Buffer.concat(
      this.counters.map((counter) => addon().mapLookup(counter, word(0)) as Buffer),
    );
    return Array.from({ length: counts.length / 8 }, (_, cpu) =>
      Number(counts.readBigUInt64LE(8 * cpu)),
    ).reduce((sum, count) => sum + count);
  }

  async close(): Promise<void> {
    closeAll(this.held);
    await this.lab.close();
  }

  private threadOf(device: string): number {
    const before = napiThreads(device);
    const known = this.threads.get(device);
    if (known && before.includes(known)) return known;
    execFileSync(
      'ip',
      ['netns', 'exec', this.lab.netns('router'), 'tee', `/sys/class/net/${device}/threaded`],
      { input: '1' },
    );
    const thread = napiThreads(device).find((pid) => !before.includes(pid));
    if (!thread) throw new Error(`${device} has no NAPI thread`);
    this.threads.set(device, thread);
    return thread;
  }

  private async build(mix?: Mix): Promise<void> {
    const { lab } = this;
    if (mix === 'ipv4') addIpv4(lab);
    for (const { owner, name } of lab.ports) lab.run(owner, `ip link set ${name} mtu ${MTU}`);
    for (const host of lab.topology.hosts) {
      lab.sysctl(host, 'ipv6/conf/all/disable_ipv6', 1);
      lab.sysctl(host, 'ipv6/conf/default/disable_ipv6', 1);
    }
    for (const name of this.inputs) {
      lab.run('router', `ip link set ${name} address ${ROUTER_MAC}`);
      lab.run('router', `ethtool -K ${name} gro on`);
    }
    this.addRoutes(mix);
    for (const generator of this.generators) {
      lab.run(generator, `ip link add feed-in mtu ${MTU} up type veth peer name feed mtu ${MTU}`);
      lab.run(generator, 'ip link set feed up');
      await this.attach(generator, 'feed', 'feed');
    }
    for (const sink of this.sinks) this.counters.push(await this.attach(sink, 'to-router', 'sink'));
  }

  private addRoutes(mix?: Mix): void {
    const neighbour = (address: string, sink: string): string =>
      `neighbour replace ${address} lladdr ${SINK_MAC} dev to-${sink} nud permanent`;
    const via = (sink: string): string =>
      mix === 'ipv4' ? ipv4Of(this.lab.address(sink)) : this.lab.address(sink);
    const nextHops = this.sinks.map((sink) => `nexthop via ${via(sink)}`).join(' ');
    const commands = [
      neighbour(ADDRESSES.sink, 'sink'),
      ...this.sinks.map((sink) => neighbour(via(sink), sink)),
      `route add ${ADDRESSES.far} via ${ADDRESSES.sink}`,
      ...Array.from(
        { length: mix ? DESTINATIONS : 0 },
        (_, index) => `route add ${destinationPrefix(index, mix)} ${nextHops}`,
      ),
    ];
    this.lab.run('router', 'ip -batch -', commands.join('\n'));
  }

  /** Returns the program's counter. */
  private async attach(member: string, device: string, program: string): Promise<Descriptor> {
    const { netns } = this.lab.node(member);
    const ifindex = (name: string): number =>
      listDevices(netns).find((candidate) => candidate.name === name)?.ifindex ?? 0;
    const { maps, programs } = await addon().load(fileOf('out/rig.o'), {}, true, word(ifindex('to-router')));
    this.held.push(
      netns.run(() => addon().createLink(programs[program], ifindex(device), XDP, 0)),
      maps.received,
    );
    closeAll(programs);
    return maps.received;
  }
}

/** Nanoseconds of router time for a packet: for each rig, one figure a slice. */
export async function runLoad(cpu: number, slices: number, rigs: string[]): Promise<number[][]> {
  const { stdout } = await promisify(execFile)(fileOf('out/load'), [String(cpu), String(slices), ...rigs]);
  const rows = stdout
    .trim()
    .split('\n')
    .map((row) => row.split(' '));
  return rigs.map((_, column) => rows.map((row) => Number(row[column]) / SLICE_PACKETS));
}
