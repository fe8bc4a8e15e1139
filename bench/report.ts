/** Writes a run's results as JSON and CSV, draws its figures, and holds it to the targets. */
import { mkdirSync, writeFileSync } from 'node:fs';
import { type BenchRole, caseOf, keyOf, type Result, ROLES } from './grid';
import { drawFigures } from './plots';

/** Floors for encapsulation, transit and decapsulation, as a ratio to plain forwarding. */
const TARGETS: [router: string, percent: number, floors: number[]][] = [
  ['xdp-forward', 100, [1.2, 1.2, 1.2]],
  ['xdp-forward', 1, [1.5, 1.5, 1.5]],
  ['xdp', 100, []],
  ['xdp', 1, []],
  ['tc', 100, [0.55, 0.66, 0.55]],
  ['tc', 1, [0.85, 0.9, 0.88]],
];

function ratioOf(results: Result[], router: string, role: BenchRole, percent: number): number | undefined {
  const key = keyOf(caseOf(role, { percent }));
  return results.find((result) => result.router === router && keyOf(result) === key)?.ratio;
}

export function targetTable(results: Result[]): object[] {
  const peers = [100, 1].flatMap((percent) =>
    ['peer-polling', 'peer-blocking'].map((router) => [router, percent, [] as number[]] as const),
  );
  return [...TARGETS, ...peers].flatMap(([router, percent, floors]) => {
    const cells = ROLES.flatMap((role, index) => {
      const ratio = ratioOf(results, router, role, percent);
      const verdict = ratio !== undefined && ratio < floors[index] ? ` MISSES ${floors[index]}` : '';
      return ratio === undefined ? [] : [[role, ratio.toFixed(2) + verdict]];
    });
    return cells.length ? [{ router, marked: `${percent}%`, ...Object.fromEntries(cells) }] : [];
  });
}

function csvOf(results: Result[]): string {
  const columns = [
    'router',
    'role',
    'mode',
    'traceType',
    'extFlags',
    'percent',
    'frameBytes',
    'flows',
    'routes',
    'ratio',
    'deviation',
    'nanoseconds',
    'plainNanoseconds',
  ] as const;
  const cell = (result: Result, column: (typeof columns)[number]): string | number => {
    const value = result[column];
    if (column === 'traceType' || column === 'extFlags') return `0x${value.toString(16)}`;
    return typeof value === 'number' ? Number(value.toFixed(3)) : value;
  };
  return [columns, ...results.map((result) => columns.map((column) => cell(result, column)))]
    .map((row) => `${row.join(',')}\n`)
    .join('');
}

export function writeReport(
  directory: string,
  machine: string,
  forwarding: Result[],
  others: object = {},
): void {
  mkdirSync(directory, { recursive: true });
  writeFileSync(
    `${directory}/results.json`,
    `${JSON.stringify({ version: 1, machine, forwarding, ...others }, null, 1)}\n`,
  );
  writeFileSync(`${directory}/forwarding.csv`, csvOf(forwarding));
  for (const [name, svg] of drawFigures(forwarding)) writeFileSync(`${directory}/${name}.svg`, svg);
}
