import { execFileSync } from 'node:child_process';
import yargs from 'yargs/yargs';
import { HOOKS } from '../src/node/config/types';
import {
  caseOf,
  distinct,
  FLOOD,
  GROWTH,
  keyOf,
  MIXES,
  type Mix,
  mixCase,
  PERCENTS,
  paperGrid,
  type Result,
  ROLES,
  ROUTE_EACH,
} from './grid';
import { writeReport } from './report';
import { fileOf, machine, pinTo, progress } from './support/tools';
import { targetTables } from './targets';
import { READER_CPU, type Router, VethTestbed } from './veth/forwarding';
import { measureTcp } from './veth/tcp';
import { restoreRouter, runOnHardware } from './xl710/run';
import { readSettings } from './xl710/settings';

const PARTS = ['mix', 'forwarding', 'growth', 'events', 'tcp'] as const;

const options = yargs(process.argv.slice(2))
  .scriptName('make bench ARGS=')
  .options({
    full: { type: 'boolean', default: false, describe: "The paper's whole grid, and longer runs" },
    only: { type: 'array', choices: PARTS, default: [...PARTS], describe: 'The parts to run on veth' },
    testbed: { type: 'string', describe: 'Run the grid on hardware, as this settings file says' },
    'dry-run': {
      type: 'boolean',
      implies: 'testbed',
      describe: 'Print the steps on hardware, and take none',
    },
    fresh: {
      type: 'boolean',
      implies: 'testbed',
      describe: 'Set the saved cases aside, and start the grid on hardware anew',
    },
    restore: {
      type: 'boolean',
      implies: 'testbed',
      conflicts: ['dry-run', 'fresh'],
      describe: 'Only undo what a killed run left on the router',
    },
    out: { type: 'string', default: fileOf('bench/results'), describe: 'Where results and figures go' },
  })
  .strict()
  .parseSync();

const stop = new AbortController();
for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP'])
  process.on(name, () => stop.abort(new Error('interrupted')));
// A terminal that has hung up must not keep the router from being restored.
process.stderr.on('error', () => undefined);

/** Of a figure that the tables show. */
const HEADLINE_SLICES = 100;
const WITH_RELEASED: Router[] = [...HOOKS, 'released tc', 'released xdp-forward'];

function noted(step: string, measured: Result[]): Result[] {
  progress(`${step}: ${measured.map(({ router, ratio }) => `${router} ${ratio.toFixed(2)}`).join(', ')}`);
  stop.signal.throwIfAborted();
  return measured;
}

async function onTestbed<T>(mix: Mix | undefined, use: (testbed: VethTestbed) => Promise<T>): Promise<T> {
  const testbed = new VethTestbed(mix);
  try {
    return await use(testbed);
  } finally {
    await testbed.close();
  }
}

async function measureMix(testbed: VethTestbed, mix: Mix): Promise<Result[]> {
  const cases = ROLES.flatMap((role) => [100, 1].map((percent) => mixCase(role, percent, mix)));
  // The flood comes last, since it fills the flow table.
  if (mix === 'ipv6') cases.push(...ROUTE_EACH, FLOOD);
  const results: Result[] = [];
  for (const item of cases) {
    const routers = mix === 'ipv4' ? HOOKS : WITH_RELEASED;
    results.push(...noted(keyOf(item), await testbed.measure(item, HEADLINE_SLICES, routers)));
  }
  return results;
}

async function measureOneFlow(testbed: VethTestbed): Promise<Result[]> {
  const headline = options.only.includes('forwarding')
    ? ROLES.flatMap((role) => [100, 1].map((percent) => caseOf(role, { percent })))
    : [];
  const cases = distinct([
    ...headline,
    ...(headline.length ? paperGrid(options.full) : []),
    ...(options.only.includes('growth') ? GROWTH : []),
  ]);
  const results: Result[] = [];
  // Once round the rings first, or the first case would pay for touching their pages.
  if (cases.length) await testbed.measure(caseOf('encap'), HEADLINE_SLICES, WITH_RELEASED);
  for (const [index, item] of cases.entries()) {
    const measured = await (index < headline.length
      ? testbed.measure(item, HEADLINE_SLICES, WITH_RELEASED)
      : testbed.measure(item, options.full ? 50 : 21, HOOKS));
    results.push(...noted(`[${index + 1}/${cases.length}] ${keyOf(item)}`, measured));
  }
  for (const percent of !headline.length ? [] : options.full ? PERCENTS : [1, 10, 100]) {
    for (const listener of ['polling', 'blocking'] as const)
      results.push(
        ...noted(`mainline transit ${percent}%`, await testbed.measurePeer(percent, listener, 50)),
      );
  }
  return results;
}

async function runOnVeth(): Promise<void> {
  // The sinks free every packet, so a drop watcher would slow the plain rig, and flatter us.
  process.env.IOAMCTL_WITHOUT = `${process.env.IOAMCTL_WITHOUT ?? ''},drop-reasons`;
  const others: Record<string, object> = {};
  if (options.only.includes('tcp')) {
    const rows = [];
    for (const hook of HOOKS) {
      progress(`bulk TCP under ${hook}`);
      rows.push(...(await measureTcp(hook, options.full ? 15 : 5)));
      stop.signal.throwIfAborted();
    }
    others.tcp = rows;
  }
  if (options.only.includes('events')) {
    progress('events into JavaScript');
    // In a process of its own, whose memory is the reader's alone.
    const args = [`${__dirname}/events/reading.js`, ...(options.full ? ['--full'] : [])];
    others.events = JSON.parse(
      execFileSync(process.execPath, args, { encoding: 'utf8', stdio: ['ignore', 'pipe', 'inherit'] }),
    );
  }
  pinTo(READER_CPU);
  const results: Result[] = [];
  for (const mix of options.only.includes('mix') ? MIXES : [])
    results.push(...(await onTestbed(mix, (testbed) => measureMix(testbed, mix))));
  await onTestbed(undefined, async (testbed) => {
    results.push(...(await measureOneFlow(testbed)));
    if (!options.only.includes('growth')) return;
    const cores: Record<string, object> = {};
    for (const hook of [undefined, ...HOOKS]) cores[hook ?? 'plain'] = await testbed.measureCores(hook);
    others.nanosecondsByCores = cores;
  });
  writeReport(options.out, machine(), results, others);
  for (const [name, table] of Object.entries({ ...targetTables(results), ...others })) {
    console.log(name);
    console.table(table);
  }
}

async function runOnTestbed(path: string): Promise<void> {
  const settings = await readSettings(path);
  if (options.restore) return restoreRouter(settings, progress);
  const { results, discarded, atLineRate } = await runOnHardware(settings, paperGrid(options.full), {
    directory: options.out,
    dryRun: options.dryRun,
    fresh: options.fresh,
    signal: stop.signal,
    say: progress,
  });
  if (options.dryRun) return;
  writeReport(options.out, machine(), results, { discarded, atLineRate });
  for (const table of Object.values(targetTables(results))) console.table(table);
  progress(`results and figures are in ${options.out}`);
  if (atLineRate.length)
    progress(`cases that filled the line, so that their ratio is a lower bound: ${atLineRate.length}`);
  for (const { name, fault } of discarded) progress(`${name} does not count: ${fault}`);
  if (discarded.length)
    throw new Error('not every case counts; run the command again, without --fresh, to measure those');
}

async function main(): Promise<void> {
  if (options.testbed !== undefined) return runOnTestbed(options.testbed);
  await runOnVeth();
  progress(`results and figures are in ${options.out}`);
}

main().catch((error: Error) => {
  // Ctrl-C also ends child processes, whose errors would hide the cause.
  progress(`bench: ${(stop.signal.reason ?? error).message}`);
  process.exitCode = 1;
});
