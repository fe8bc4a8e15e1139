/** The cost of forwarding a packet, as a ratio to plain forwarding in the same run. */
import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import type { Hook } from '../../src';
import { attributesOf, genericFamily } from '../../src/node/kernel/netlink';
import { hopByHop, pad, trace } from '../../test/support/packet';
import {
  type Case,
  caseOf,
  configOf,
  DESTINATIONS,
  datagramBytes,
  everyOf,
  keyOf,
  type Mix,
  markedPacket,
  type Result,
  userPacket,
} from '../grid';
import { deviation, fileOf, median, progress, readingEvents } from '../support/tools';
import { Rig, runLoad, SLICE_PACKETS, type Traffic } from './rig';

/** The generator and the routers share one core; this process, which reads the events, has the other. */
const LOAD_CPU = 1;
export const READER_CPU = 0;
const TRIES = 4;
/** Enough to fill the flow table. */
const MOST_FLOWS_WARMED = 400_000;

/** A hook of this build, or of the first release. */
export type Router = Hook | `released ${Hook}`;

/** A router under test. `watch` runs the load, and says how many events were read meanwhile. */
interface Contender {
  router: string;
  rig: Rig;
  traffic: Traffic;
  watch(load: () => Promise<number[][]>): Promise<{ result: number[][]; read: number }>;
}

function trafficOf(item: Case): Traffic {
  return {
    plain: userPacket(item),
    marked: markedPacket(item),
    datagramBytes: datagramBytes(item),
    isTunnelled: item.mode !== 'inline',
    every: everyOf(item),
    flows: item.flows,
    destinations: item.mix ? DESTINATIONS : item.routes,
  };
}

async function hookContender(rig: Rig, router: Router, item: Case): Promise<Contender> {
  const hook = router.replace('released ', '') as Hook;
  const config = configOf(item, hook, rig.inputs, rig.outputs);
  if (hook === router) {
    await rig.node.apply(config);
  } else {
    const args = [fileOf('out/released/dist/cli/main.js'), 'apply', '-', '--netns', rig.lab.netns('router')];
    execFileSync(process.execPath, args, { input: JSON.stringify(config), stdio: 'pipe' });
  }
  return { router, rig, traffic: trafficOf(item), watch: (load) => readingEvents(rig.node, load) };
}

/** The number of the multicast group ioam6_events, which is the family's only one. */
function eventGroup(rig: Rig): number {
  const [GROUPS, GROUP_ID] = [7, 2];
  const groups = attributesOf(genericFamily(rig.node.netns, 'IOAM6')?.get(GROUPS));
  const id = attributesOf(groups.get(1)).get(GROUP_ID);
  if (!id) throw new Error("this kernel's IOAM has no events, which came with Linux 6.9");
  return id.readUInt32LE();
}

/** Mainline Linux as a transit node for a pre-allocated trace, with one netlink event for each packet. */
function peerContender(rig: Rig, listener: 'blocking' | 'polling', item: Case): Contender {
  const marked = userPacket(item, hopByHop(pad(2), trace({ traceType: 0xf00000, nodeWords: 4, free: 4 })));
  const watch: Contender['watch'] = async (load) => {
    const child = rig.lab.spawn('router', fileOf('out/listener'), [String(eventGroup(rig)), listener]);
    await once(child.stdout, 'data');
    const result = await load();
    child.kill();
    return { result, read: Number((await once(child.stdout, 'data'))[0]) };
  };
  return { router: `peer-${listener}`, rig, traffic: { ...trafficOf(item), marked }, watch };
}

export class VethTestbed {
  private readonly rigs = new Map<string, Rig>();
  /** To each rig. A run goes on where the last one stopped, so that a flood stays one of new flows. */
  private sent = 0;

  /** Its routers have the routes of this mix. */
  constructor(private readonly mix?: Mix) {}

  async measure(item: Case, slices: number, routers: readonly Router[]): Promise<Result[]> {
    const contenders: Contender[] = [];
    for (const router of routers) contenders.push(await hookContender(await this.rig(router), router, item));
    // Until the marking router has seen every flow, and at least twice.
    const rounds = item.role === 'encap' ? Math.max(2, everyOf(item)) : 1;
    const packets = rounds * Math.min(item.flows, MOST_FLOWS_WARMED);
    if (item.flows > 1) await this.compare(item, Math.ceil(packets / SLICE_PACKETS), contenders);
    return this.compare(item, slices, contenders);
  }

  async measurePeer(percent: number, listener: 'blocking' | 'polling', slices: number): Promise<Result[]> {
    const item = caseOf('transit', { percent });
    const fresh = !this.rigs.has('peer');
    const rig = await this.rig('peer');
    if (fresh) rig.lab.run('router', 'ip ioam namespace add 123');
    rig.lab.sysctl('router', 'ipv6/conf/to-gen/ioam6_enabled', 1);
    return this.compare(item, slices, [peerContender(rig, listener, item)]);
  }

  /** Nanoseconds for a marked packet, with one flow on one core and on two at once. No hook is plain forwarding. */
  async measureCores(hook: Hook | undefined): Promise<{ oneCore: number; twoCores: number }> {
    const item = caseOf('encap');
    const rig = await Rig.create({ generatorCount: 2 });
    this.rigs.set(`two cores ${hook}`, rig);
    await rig.node.apply(hook ? configOf(item, hook, rig.inputs, rig.outputs) : { version: 1 });
    // No core is left for the reader, so a round is no more than the rings hold.
    const round = async (generators: string[]): Promise<number[]> => {
      const described = generators.map((name) => rig.describe(trafficOf(item), 0, name));
      const { result, lost } = await readingEvents(rig.node, () =>
        Promise.all(described.map((text, index) => runLoad(1 - index, 40, [text]))),
      );
      return lost ? [] : result.flat(2);
    };
    const [one, two]: number[][] = [[], []];
    for (let turn = 0; turn < 4; turn++) {
      one.push(...(await round(['gen'])));
      two.push(...(await round(rig.generators)));
    }
    return { oneCore: median(one), twoCores: median(two) };
  }

  async close(): Promise<void> {
    for (const rig of this.rigs.values()) await rig.close();
  }

  private async rig(name: string): Promise<Rig> {
    const rig = this.rigs.get(name) ?? (await Rig.create({ mix: this.mix }));
    this.rigs.set(name, rig);
    return rig;
  }

  /** A run counts only if every packet reached its sink, and every event was read. */
  private async compare(item: Case, slices: number, contenders: Contender[]): Promise<Result[]> {
    const plain = await this.rig('plain');
    const rigs = [plain, ...contenders.map(({ rig }) => rig)];
    const packets = slices * SLICE_PACKETS;
    for (let tries = 1; tries <= TRIES; tries++) {
      const described = [
        plain.describe({ ...trafficOf(item), marked: undefined }, this.sent),
        ...contenders.map(({ rig, traffic }) => rig.describe(traffic, this.sent)),
      ];
      this.sent += packets;
      const before = rigs.map((rig) => rig.packetsAtSink());
      const faults: string[] = [];
      const watched = contenders.reduce(
        (load, { watch, router }) =>
          async () => {
            const { result, read } = await watch(load);
            if (Math.abs(read - packets / everyOf(item)) >= item.routes)
              faults.push(`${read} events of ${router} were read`);
            return result;
          },
        () => runLoad(LOAD_CPU, slices, described),
      );
      const [base, ...costs] = await watched();
      if (rigs.some((rig, index) => rig.packetsAtSink() - before[index] !== packets))
        faults.push('not every packet arrived');
      if (faults.length === 0)
        return contenders.map(({ router }, index) => resultOf(item, router, base, costs[index]));
      progress(`  run discarded: of ${packets} packets, ${faults.join(', and ')}`);
    }
    throw new Error(`no valid run of ${keyOf(item)} in ${TRIES} tries; is the machine busy?`);
  }
}

function resultOf(item: Case, router: string, base: number[], cost: number[]): Result {
  const ratios = base.map((plain, slice) => plain / cost[slice]);
  return {
    ...item,
    router,
    ratio: median(ratios),
    deviation: deviation(ratios),
    nanoseconds: median(cost),
    plainNanoseconds: median(base),
  };
}
