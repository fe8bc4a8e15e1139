/** One router whose real programs are run on single packets, through BPF_PROG_TEST_RUN. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import type { ConfigInput, Hook } from '../../src';
import { Lab } from '../../src/lab/lab';
import { addon, closeAll, unless } from '../../src/node/kernel/addon';
import { listDevices } from '../../src/node/kernel/devices';
import { readGeneration } from '../../src/node/state/document';
import { LAYOUT, word } from '../../src/node/state/layout';
import { buildId } from '../../src/node/state/objects';
import { openAll } from '../../src/node/state/store';
import { addIpv4 } from './ipv4';
import { etherTypeOf, headerLengthOf, hexBytes, ipv6, udp, withHopLimit } from './packet';

export const HOOKS = ['tc', 'xdp', 'xdp-forward'] as const;

/** The router's neighbours. It has the edge to-outside and the core interfaces to-west and to-east. */
export const SIDES = { outside: 'fd00:1::1', west: 'fd00:2::1', east: 'fd00:3::1' };
const IDS = { outside: 21, west: 22, east: 23 };
export const ROUTER = 'fd00:2::2';
/** An address behind each neighbour. `ipv4Of` gives those of IPv4. */
export const BEHIND = { outside: 'fd00:7::2', west: 'fd00:8::2', east: 'fd00:9::2' };

export type Side = keyof typeof SIDES;

const TC: Record<number, string> = { [-1]: 'pass', 2: 'drop', 7: 'redirect' };
const XDP: Record<number, string> = { 1: 'drop', 2: 'pass', 4: 'redirect' };
const PLAIN = ipv6({}, udp());
let secrets = 0n;
export const LONGEST_TC_FRAME = 3500;
const CHECKSUM_COMPLETE = 4;
const macOf = (side: Side, end: number) => `02:00:00:00:${IDS[side]}:0${end}`;

export const ethernet = (side: Side, type = '86dd') => hexBytes(macOf(side, 2) + macOf(side, 1) + type);
const leaving = (side: Side, type = '86dd') => hexBytes(macOf(side, 1) + macOf(side, 2) + type);

export type Router = Awaited<ReturnType<typeof createRouter>>;

export async function createRouter(hook: Hook, mtu = 1500) {
  // Each test run has a buffer of its own, and ends by freeing it, which would be reported as a drop.
  process.env.IOAMCTL_WITHOUT += ',drop-reasons,buffer-addresses';
  const sides = Object.keys(SIDES) as Side[];
  const lab = await Lab.create({
    hosts: sides,
    routers: ['router'],
    links: sides.map((side) => [side, 'router']),
  });
  addIpv4(lab);
  const node = lab.node('router');
  const commands = sides.flatMap((side) => [
    `link set to-${side} address ${macOf(side, 2)} mtu ${mtu}`,
    `neighbour replace ${SIDES[side]} lladdr ${macOf(side, 1)} dev to-${side} nud permanent`,
    `route add ${BEHIND[side]}/64 via ${SIDES[side]}`,
  ]);
  for (const side of sides) lab.run(side, `ip link set to-router mtu ${mtu}`);
  lab.run('router', 'ip -6 -batch -', commands.join('\n'));
  for (const side of sides) lab.run(side, 'ethtool -K to-router gro on');
  // Its own solicitations and reports would be counted among the packets under test.
  for (const side of sides) lab.sysctl(side, 'ipv6/conf/all/disable_ipv6', 1);

  const apply = (config: Partial<ConfigInput> = {}) =>
    node.apply({
      version: 1,
      namespaces: [{ id: 123 }],
      interfaces: sides.map((side) => ({
        name: `to-${side}`,
        hook,
        edge: side === 'outside',
        id: IDS[side],
        idWide: IDS[side] * 100_000,
      })),
      ...config,
      node: { id: 2, eventRateLimit: 0, ...config.node },
    });
  await apply();

  const directory = `${node.store.directory}/builds/${buildId()}`;
  const programs = { ...openAll(`${directory}/tc`), ...openAll(`${directory}/xdp`) };
  const tables = openAll(`${directory}/tables`) ?? {};
  const lasting = node.store.openMaps() ?? {};
  const devices = listDevices(node.netns);
  const ifindex = (side?: Side) => devices.find(({ name }) => name === `to-${side}`)?.ifindex ?? 0;
  const reader = await node.openReader({});

  // From Linux 6.11 on, a run fails if it leaves the sum wrong that a network card would have given the packet.
  const tryFlag = () =>
    addon().testRun(programs.ioam_egress, Buffer.alloc(60), Buffer.alloc(192), 1, CHECKSUM_COMPLETE);
  const checksumFlag = unless(['EINVAL'], tryFlag) ? CHECKSUM_COMPLETE : 0;

  function run(program: string, frame: Buffer, at: Side, from?: Side, repeat = 1) {
    const context = Buffer.alloc(program === 'ioam_xdp' ? 24 : 192);
    const fields =
      program === 'ioam_xdp' ? { 4: frame.length, 12: ifindex(at) } : { 36: ifindex(from), 40: ifindex(at) };
    for (const [offset, value] of Object.entries(fields)) context.writeUInt32LE(value, Number(offset));
    const flags = program === 'ioam_ingress' ? checksumFlag : 0;
    return node.netns.run(() => addon().testRun(programs[program], frame, context, repeat, flags));
  }

  /** A frame at the ingress hooks: what becomes of it, and its bytes afterwards. */
  function ingress(frame: Buffer, from: Side) {
    let step = { verdict: 'pass', frame };
    const through = (program: string, verdicts: typeof TC) => {
      const result = run(program, step.frame, from, from);
      step = { verdict: verdicts[result.verdict], frame: result.frame };
    };
    if (hook !== 'tc') through('ioam_xdp', XDP);
    // A test run of a tc program needs a whole IP header, and takes no jumbo frame.
    const fitsTc =
      step.frame.length >= 14 + headerLengthOf(step.frame.subarray(14)) && frame.length <= LONGEST_TC_FRAME;
    const reachesTc = hook === 'tc' || (fitsTc && !(hook === 'xdp' && from === 'outside'));
    if (step.verdict === 'pass' && reachesTc) through('ioam_ingress', TC);
    return step;
  }

  /** The next packet in the same buffer tells the node that the last one is gone. */
  const reuseBuffer = (side: Side) => run('ioam_ingress', Buffer.concat([ethernet(side), PLAIN]), side, side);

  function egress(frame: Buffer, to: Side, from?: Side, repeat = 1) {
    const result = run('ioam_egress', frame, to, from, repeat);
    return { verdict: TC[result.verdict], frame: result.frame };
  }

  function events() {
    const all = [];
    for (let batch = reader.read(); batch; batch = reader.read()) all.push(...batch);
    return all;
  }

  /**
   * A packet through the router, with the kernel's part (one off the hop limit) played here. Without `from`
   * it is the router's own; without `to` it is delivered. `packet` is undefined if it was dropped.
   */
  function pass(original: Buffer, { from, to }: { from?: Side; to?: Side }) {
    let step: { verdict: string; frame: Buffer } = {
      verdict: 'pass',
      frame: Buffer.concat([ethernet(from ?? 'west', etherTypeOf(original)), original]),
    };
    if (from) step = ingress(step.frame, from);
    const redirected = step.verdict === 'redirect';
    if (step.verdict === 'pass' && to) {
      step = egress(
        Buffer.concat([
          leaving(to, step.frame.toString('hex', 12, 14)),
          withHopLimit(step.frame.subarray(14), from ? -1 : 0),
        ]),
        to,
        from,
      );
    }
    if (from) reuseBuffer(from);
    const packet = step.verdict === 'drop' ? undefined : step.frame.subarray(14);
    return { packet, events: events(), redirected, verdict: step.verdict, link: step.frame.subarray(0, 14) };
  }

  /** The counters that `action` raises, but for the two that most packets do. */
  async function counted(action: () => unknown) {
    const before = await node.stats();
    await action();
    const after = await node.stats();
    const raised: Record<string, number> = {};
    for (const group of ['events', 'packets', 'skipped'] as const) {
      const earlier: Record<string, number> = before[group];
      for (const [name, value] of Object.entries(after[group])) {
        if (value !== earlier[name] && !['redirected', 'waiting'].includes(name))
          raised[`${group}.${name}`] = value - earlier[name];
      }
    }
    return raised;
  }

  /** Makes the programs know no flow or packet again, by giving the node another secret. */
  function forget() {
    const configs = addon().mapLookup(tables.configs, word(0)) as Buffer;
    configs.writeBigUInt64LE(
      BigInt.asUintN(64, ++secrets * 0x9e3779b97f4a7c14n) | (1n << 63n),
      (readGeneration(lasting) & 1) * LAYOUT.config.size + LAYOUT.config.token,
    );
    addon().mapUpdate(tables.configs, word(0), configs);
  }

  const configure = (config?: Partial<ConfigInput>) => apply(config).then(forget);

  async function close() {
    closeAll(lasting);
    closeAll(tables);
    closeAll(programs);
    await lab.close();
  }

  return {
    lab,
    node,
    apply,
    configure,
    ingress,
    egress,
    reuseBuffer,
    pass,
    events,
    counted,
    forget,
    leaving,
    close,
  };
}

const ALLOWED_CPUS =
  /Cpus_allowed_list:\s*(\S+)/.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? '0';
const presentCpu = () => readFileSync('/proc/self/stat', 'latin1').split(') ')[1].split(' ')[36];
const runOn = (list: string) => execFileSync('taskset', ['--pid', '--cpu-list', list, String(process.pid)]);

/** A real packet passes both hooks on one CPU, and the programs count on that. Returns how to undo it. */
export function stayOnThisCpu() {
  runOn(presentCpu());
  return () => void runOn(ALLOWED_CPUS);
}

/** Runs `define` once for each hook, with a router of its own. */
export function forEachHook(define: (router: () => Router, hook: Hook) => void, mtu?: number) {
  describe.each(HOOKS)('%s', (hook) => {
    let router: Router;
    let release: () => void;
    beforeAll(async () => {
      router = await createRouter(hook, mtu);
      release = stayOnThisCpu();
    });
    afterAll(() => {
      release?.();
      return router?.close();
    });
    beforeEach(() => router.forget());
    define(() => router, hook);
  });
}
