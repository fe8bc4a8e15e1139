import { execFileSync } from 'node:child_process';
import yargs from 'yargs/yargs';
import { HOOKS } from '../src/node/config/types';
import { caseOf, distinct, GROWTH, keyOf, PERCENTS, paperGrid, type Result, ROLES } from './grid';
import { targetTable, writeReport } from './report';
import { fileOf, machine, pinTo, progress } from './support/tools';
import { READER_CPU, VethTestbed } from './veth/forwarding';
import { measureTcp } from './veth/tcp';
import { restoreRouter, runOnHardware } from './xl710/run';
import { readSettings } from './xl710/settings';

const PARTS = ['forwarding', 'growth', 'events', 'tcp'] as const;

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

async function measureForwarding(testbed: VethTestbed): Promise<Result[]> {
  const headline = options.only.includes('forwarding')
    ? ROLES.flatMap((role) => [100, 1].map((percent) => caseOf(role, { percent })))
    : [];
  const cases = distinct([
    ...headline,
    ...(headline.length ? paperGrid(options.full) : []),
    ...(options.only.includes('growth') ? GROWTH : []),
  ]);
  const results: Result[] = [];
  const note = (step: string, measured: Result[]): void => {
    results.push(...measured);
    progress(`${step}: ${measured.map(({ router, ratio }) => `${router} ${ratio.toFixed(2)}`).join(', ')}`);
    stop.signal.throwIfAborted();
  };
  // Once round the rings first, or the first case would pay for touching their pages.
  if (cases.length) await testbed.measure(caseOf('encap'), 100);
  for (const [index, item] of cases.entries()) {
    const slices = index < headline.length ? 100 : options.full ? 50 : 21;
    note(`[${index + 1}/${cases.length}] ${keyOf(item)}`, await testbed.measure(item, slices));
  }
  for (const percent of !headline.length ? [] : options.full ? PERCENTS : [1, 10, 100]) {
    for (const listener of ['polling', 'blocking'] as const)
      note(`mainline transit ${percent}%`, await testbed.measurePeer(percent, listener, 50));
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
  const testbed = new VethTestbed();
  try {
    const results = await measureForwarding(testbed);
    if (options.only.includes('growth')) {
      const cores: Record<string, object> = {};
      for (const hook of [undefined, ...HOOKS]) cores[hook ?? 'plain'] = await testbed.measureCores(hook);
      others.nanosecondsByCores = cores;
    }
    writeReport(options.out, machine(), results, others);
    for (const [name, table] of Object.entries({ ...others, targets: targetTable(results) })) {
      console.log(name);
      console.table(table);
    }
  } finally {
    await testbed.close();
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
  console.table(targetTable(results));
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
