/** Commands are killed before each step that changes state, while traffic flows. */
import { existsSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { useScratch } from '../support/cleanup';
import { CLI, ioamctlAsync } from '../support/cli';
import { pinsOf } from '../support/kernel-objects';
import { keepReceiveQueue, useNetwork } from '../support/network';
import { copyRelease } from './release';

/** `make fuzz` tries every step. */
const STRIDE = Number(process.env.KILL_STRIDE ?? 4);
const TIME_LIMIT_MS = 600_000;
const network = useNetwork('tc', { routers: 2 });
const scratch = useScratch();
const r1 = () => network.lab.node('r1');

const configOf = (hook: string, id: number) => ({
  version: 1,
  node: { id, eventRateLimit: 0 },
  interfaces: [
    { name: 'to-source', edge: true, hook },
    { name: 'to-r2', hook: 'tc' },
  ],
  routes: [{ prefix: network.sink, ns: 0 }],
});

/** Of the steps that remove one directory's entries, the first two stand for all. */
function worthKilling(steps: string[]) {
  const kinds = steps.map((step) =>
    step.startsWith('unlink') && !step.includes('/links/') ? dirname(step) : Math.random(),
  );
  return steps
    .flatMap((step, index) => {
      const isOurs = !step.includes('/') || step.includes(r1().store.directory);
      return isOurs && kinds[index] !== kinds[index - 2] ? [index + 1] : [];
    })
    .filter((_step, index) => index % STRIDE === STRIDE - 1);
}

async function killAtEveryStep(
  before: () => Promise<unknown>,
  line: string,
  { cli = CLI, lossless = true } = {},
) {
  const run = (killAt = 0) =>
    ioamctlAsync(`--netns ${network.lab.netns('r1')} ${line}`, {
      cli,
      env: {
        ...process.env,
        KILL_AT: String(killAt),
        NODE_OPTIONS: `--require ${join(__dirname, 'kill-at.js')}`,
      },
    });
  const stateOf = async () => ({
    config: await r1().config(),
    pins: existsSync(r1().store.directory) ? pinsOf(r1()).filter((pin) => !/^builds.*xdp/.test(pin)) : [],
    filters: network.lab.run('r1', 'tc qdisc'),
  });
  await r1().reset();
  await before();
  const first = await stateOf();
  const whole = await run();
  expect(whole).toMatchObject({ status: 0, stderr: '' });
  const last = await stateOf();

  const outcomes = new Set<boolean>();
  for (const step of worthKilling(JSON.parse(whole.stdout.trim().split('\n').at(-1)))) {
    await before();
    expect([step, await stateOf()]).toEqual([step, first]);
    const kill = async () => outcomes.add((await run(step)).status === 'SIGKILL');
    await (lossless ? network.underTraffic(kill) : kill());
    await network.datagrams({ count: 3 });
    const status = await r1().status();
    expect([first.config, last.config]).toContainEqual(await r1().config());
    expect([step, status.interfaces.filter(({ state }) => state !== 'attached')]).toEqual([step, []]);
  }
  expect(outcomes).toContain(true);
}

function applying(config: object) {
  writeFileSync(scratch('node.json'), JSON.stringify(config));
  return `apply ${scratch('node.json')}`;
}

test(
  'the first change',
  () => killAtEveryStep(() => r1().reset(), applying(configOf('tc', 1))),
  TIME_LIMIT_MS,
);

test(
  'a change of hook and ID, by a release with other programs',
  () => {
    const { cli } = copyRelease({ otherPrograms: true });
    keepReceiveQueue(network.lab, 'r1', 'to-source');
    return killAtEveryStep(() => r1().apply(configOf('tc', 1)), applying(configOf('xdp', 2)), { cli });
  },
  TIME_LIMIT_MS,
);

test(
  'a change of the flow table',
  () => {
    const config = configOf('tc', 1);
    const resized = { ...config, node: { ...config.node, flowTableSize: 4096 } };
    return killAtEveryStep(() => r1().apply(config), applying(resized));
  },
  TIME_LIMIT_MS,
);

test(
  'a reset of clsact filters and XDP',
  () => {
    process.env.IOAMCTL_WITHOUT = 'tcx';
    // The kernel itself stops a device for a moment to take a qdisc or XDP off it.
    return killAtEveryStep(() => r1().apply(configOf('xdp', 1)), 'reset', { lossless: false });
  },
  TIME_LIMIT_MS,
);
