/** Writes a run's results as JSON and CSV, and draws its figures. */
import { mkdirSync, writeFileSync } from 'node:fs';
import type { Result } from './grid';
import { drawFigures } from './plots';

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
    'mix',
  ] as const;
  const cell = (result: Result, column: (typeof columns)[number]): string | number => {
    const value = result[column] ?? '';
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
