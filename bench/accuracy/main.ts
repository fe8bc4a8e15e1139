import yargs from 'yargs/yargs';
import { machine, median } from '../support/tools';
import { FAULTS } from './faults';
import { measureAccuracy, type Score } from './rounds';

const TARGET_SHARE = 0.98;

const options = yargs(process.argv.slice(2))
  .options({
    seed: { type: 'number', default: 1, describe: 'Chooses the faults and the clocks' },
    faults: { type: 'number', default: 100, describe: 'How many' },
    only: {
      type: 'array',
      string: true,
      requiresArg: true,
      choices: Object.keys(FAULTS),
      describe: 'Take only these kinds',
    },
  })
  .strict()
  .version(false)
  .parseSync();

function summaryOf(scores: readonly Score[]): object {
  const share = (test: (score: Score) => boolean): string =>
    `${scores.filter(test).length} of ${scores.length}`;
  const seconds = scores.flatMap((score) => score.seconds ?? []);
  const counted = scores.filter((score) => score.counted !== undefined);
  const sum = (key: 'counted' | 'reported'): number =>
    counted.reduce((total, score) => total + (score[key] ?? 0), 0);
  return {
    right: share(({ isRight }) => isRight),
    place: share(({ place }) => place),
    cause: share(({ cause }) => cause),
    packets: counted.length > 0 ? `${sum('reported')} of ${sum('counted')}` : '',
    'median s': median(seconds)?.toFixed(1),
    'most s': seconds.length > 0 ? Math.max(...seconds).toFixed(1) : '',
  };
}

async function main(): Promise<void> {
  const stopping = new AbortController();
  for (const signal of ['SIGINT', 'SIGTERM']) process.once(signal, () => stopping.abort());
  console.log(`${machine()}; seed ${options.seed}`);
  const { scores, falseFindings, suspensions, ...healthy } = await measureAccuracy({
    ...options,
    tell: console.log,
    signal: stopping.signal,
  });
  const kinds = [...new Set(scores.map(({ kind }) => kind))].sort();
  console.table({
    ...Object.fromEntries(
      kinds.map((kind) => [kind, summaryOf(scores.filter((score) => score.kind === kind))]),
    ),
    all: summaryOf(scores),
  });
  console.log(`False findings: ${falseFindings.length}`, ...falseFindings.map((text) => `\n  ${text}`));
  console.log(`Rounds in which marking was suspended without need: ${suspensions.size}`);
  console.log(`The greatest median delay of a healthy link: ${(healthy.worstDelayNs / 1000).toFixed(1)} µs`);
  console.log(`Clocks beyond their stated error: ${healthy.clocksOutOfBounds} of ${healthy.clockChecks}`);
  const right = scores.filter(({ isRight }) => isRight).length;
  process.exitCode = right >= TARGET_SHARE * options.faults && falseFindings.length === 0 ? 0 : 1;
}

void main();
