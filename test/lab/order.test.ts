/** Another's program that ends the chain comes in front of ours, at the edge where marks come off. */
import { join } from 'node:path';
import { Precedence } from '../../src/agent/precedence';
import { startAgent } from '../../src/agent/start';
import { ATTACH_TYPES, addon, closeAll, unless } from '../../src/node/kernel/addon';
import { listDevices } from '../../src/node/kernel/devices';
import { afterTest } from '../support/cleanup';
import { ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { pinsOf } from '../support/kernel-objects';
import { useNetwork } from '../support/network';
import { eventually } from '../support/wait';

const FIRST = 1 << 3;
const DEVICES = ['to-r1', 'to-sink'];
const DIRECTIONS = ['ingress', 'egress'] as const;

describe.each(['tcx', 'clsact'])('through %s', (method) => {
  const usual = process.env.IOAMCTL_WITHOUT ?? '';
  beforeAll(() => Object.assign(process.env, { IOAMCTL_WITHOUT: method === 'tcx' ? usual : `${usual},tcx` }));
  afterAll(() => Object.assign(process.env, { IOAMCTL_WITHOUT: usual }));
  const network = useNetwork('tc', { routers: 2 });
  const r2 = () => network.lab.node('r2');
  const inR2 = () => `--netns ${network.lab.netns('r2')}`;
  const indexOf = (device: string) => listDevices(r2().netns).find(({ name }) => name === device).ifindex;
  const ahead = async () =>
    (await r2().status()).interfaces.flatMap(({ programsAhead = [] }) => programsAhead);
  const filters = (direction: string) =>
    JSON.parse(network.lab.run('r2', `tc -j filter show dev to-sink ${direction}`))
      .filter(({ options }) => options?.prog)
      .map(({ options }) => `${options.prog.name} ${options.handle}`);
  let handle = 0;

  beforeEach(async () => {
    const config = await r2().config();
    afterTest(async () => {
      await r2().apply({ version: 1 });
      for (const ifname of DEVICES)
        network.lab.run(
          'r2',
          'tc -batch -',
          `qdisc replace dev ${ifname} clsact\nqdisc del dev ${ifname} clsact`,
        );
      await r2().apply(config);
    });
  });

  async function theirProgram(name = 'their_tc') {
    const { maps, programs } = await addon().load(join(__dirname, '../../out/neighbour.o'), {}, true);
    afterTest(() => closeAll({ ...maps, ...programs }));
    return programs[name];
  }

  /** The way that ours are attached, which on an old kernel is always clsact. */
  async function pushIn(device: string, direction: 'ingress' | 'egress', name?: string) {
    const [program, ifindex] = [await theirProgram(name), indexOf(device)];
    r2().netns.run(() => {
      const link =
        !process.env.IOAMCTL_WITHOUT.includes('tcx') &&
        unless(['EINVAL'], () => addon().createLink(program, ifindex, ATTACH_TYPES[direction], FIRST));
      if (link) afterTest(() => link.close());
      else
        addon().attachFilter(
          { ifindex, egress: direction === 'egress', priority: 1, handle: ++handle },
          program,
        );
    });
  }

  test('it is a problem at an edge, and refresh puts ours back in front', async () => {
    await network.mark();
    const pins = pinsOf(r2());
    await pushIn('to-r1', 'egress');
    for (const direction of DIRECTIONS) await pushIn('to-sink', direction);
    expect((await r2().doctor()).findings.filter(({ check }) => check === 'order')).toMatchObject([
      { level: 'warning', message: expect.stringMatching(/^on to-r1, .* at egress, so packets may pass/) },
      {
        level: 'problem',
        message: expect.stringMatching(/^on to-sink, .* at ingress, .* at egress, so IOAM/),
      },
    ]);
    expect((await r2().refresh()).warnings).toEqual([]);
    expect([await ahead(), pinsOf(r2())]).toEqual([[], pins]);
    const [events] = await network.eventsDuring(() => network.datagrams({ count: 3 }), ['r2']);
    expect(events.map(({ role }) => role)).toEqual(['decap', 'decap', 'decap']);
    // The first release must still find all that is ours.
    expect(await ioamctlAsync(`reset ${inR2()}`, { cli: RELEASED_CLI })).toMatchObject({ status: 0 });
    expect(filters('egress').join()).not.toContain('ioam');
  });

  test('while ours move, no packet is lost or reported twice', async () => {
    await network.mark();
    for (const router of ['r1', 'r2']) await network.lab.node(router).set({ eventRateLimit: 0 });
    for (const device of DEVICES)
      for (const direction of DIRECTIONS) await pushIn(device, direction, 'their_onlooker');
    let sent: number;
    const move = async () => {
      ({ sent } = await network.underTraffic(() => ioamctlAsync(`refresh ${inR2()}`), { pauseMs: 1 }));
    };
    const [events] = await network.eventsDuring(move, ['r2']);
    const sequences = new Set(events.map(({ sequence }) => sequence));
    expect([await ahead(), events.length, sequences.size]).toEqual([[], sent, sent]);
  });

  test('a move that is killed at any step leaves ours attached, and the next change ends it', async () => {
    await network.mark();
    const pins = pinsOf(r2());
    const refresh = (killAt: number) =>
      ioamctlAsync(`refresh ${inR2()}`, {
        env: {
          ...process.env,
          KILL_AT: String(killAt),
          NODE_OPTIONS: `--require ${join(__dirname, '../safety/kill-at.js')}`,
        },
      });
    await pushIn('to-sink', 'egress');
    const steps: string[] = JSON.parse((await refresh(0)).stdout.trim().split('\n').at(-1));
    const moves = steps.flatMap((step, index) => (/Link|Filter|new_/.test(step) ? [index + 1] : []));
    expect(moves.length).toBeGreaterThanOrEqual(4);
    for (const step of moves.slice(1)) {
      await pushIn('to-sink', 'egress');
      expect((await refresh(step)).status).toBe('SIGKILL');
      await network.datagrams({ count: 3 });
      expect((await r2().status()).interfaces).toMatchObject(Array(2).fill({ state: 'attached' }));
      await r2().refresh();
      expect([step, await ahead(), pinsOf(r2())]).toEqual([step, [], pins]);
      expect(['', 'ioam_egress 0x10a4de']).toContain(
        filters('egress')
          .filter((text) => /ioam/.test(text))
          .join(),
      );
    }
  });

  test('a missing ingress program is noticed under XDP too', async () => {
    await r2().attach('to-r1', { hook: 'xdp' });
    const { method: used } = (await r2().status()).interfaces[0];
    const pin = `${r2().store.directory}/links/${indexOf('to-r1')}-ingress`;
    network.lab.run(
      'r2',
      used === 'tcx' ? `bpftool link detach pinned ${pin}` : 'tc filter del dev to-r1 ingress',
    );
    expect((await r2().status()).interfaces[0].state).toBe('detached');
    await r2().refresh();
    expect((await r2().status()).interfaces[0].state).toBe('attached');
  });

  if (method === 'tcx') {
    test('the agent puts ours back in front', async () => {
      const agent = await startAgent({ netns: network.lab.netns('r2'), metrics: '[::1]:0' });
      afterTest(() => agent.close());
      await pushIn('to-sink', 'egress');
      await eventually(async () => expect(await ahead()).toEqual([]));
    });
    return;
  }

  test('against a daemon that always goes first again, the agent waits ever longer', async () => {
    const said: string[] = [];
    const precedence = new Precedence(r2(), (level) => said.push(level));
    const moves: number[] = [];
    await pushIn('to-sink', 'egress');
    for (let look = 1; look <= 30; look++) {
      await precedence.keep(await r2().status());
      if ((await ahead()).length) continue;
      moves.push(look);
      await pushIn('to-sink', 'egress');
    }
    expect([moves, said]).toEqual([
      [1, 3, 7, 15],
      ['info', 'warning'],
    ]);
  });

  test('a filter that cannot be passed is named by every change, unless it is not for IPv6', async () => {
    await r2().detach('to-sink');
    network.lab.run('r2', 'tc qdisc add dev to-sink clsact');
    network.lab.run('r2', 'tc filter add dev to-sink ingress priority 1 protocol ip u32 match u8 0 0');
    network.lab.run('r2', 'tc filter add dev to-sink egress priority 1 protocol ipv6 u32 match u8 1 1');
    expect((await r2().attach('to-sink', { edge: true })).warnings).toEqual([
      expect.stringMatching(/runs after the u32 filter of priority 1 at egress, .* priority of 2 or more/),
    ]);
    expect(await ahead()).toEqual([
      { direction: 'egress', name: 'the u32 filter of priority 1', passable: false },
    ]);
  });

  test("another's filter that has taken the place of ours stays, with the qdisc", async () => {
    const [program, ifindex] = [await theirProgram(), indexOf('to-sink')];
    r2().netns.run(() =>
      addon().attachFilter({ ifindex, egress: true, priority: 1, handle: 0x10a4de }, program, true),
    );
    expect((await r2().status()).interfaces[1].state).toBe('detached');
    await r2().refresh();
    expect(filters('egress')).toEqual(['ioam_egress 0x10a4df', 'their_tc 0x10a4de']);
    await r2().reset();
    expect([filters('ingress'), filters('egress')]).toEqual([[], ['their_tc 0x10a4de']]);
  });
});
