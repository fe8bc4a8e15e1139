/** The cases that have ended, in a file from which an interrupted grid resumes. */
import { mkdirSync, readFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { unless } from '../../src/node/kernel/addon';
import { buildId } from '../../src/node/state/objects';
import type { Result } from '../grid';
import { machine, replaceJson } from '../support/tools';
import type { Settings } from './settings';
import type { Run } from './trex';

/** A case has a result, or else a fault that keeps it from counting. */
export type Outcome = { runs: Run[] } & (
  | { result: Result; fault?: never }
  | { fault: string; result?: never }
);

type Conditions = Record<string, string | number | undefined>;

interface Contents {
  version: number;
  conditions: Conditions;
  cases: Record<string, Outcome>;
}

const VERSION = 1;
const REMEDY = 'add --fresh to start anew, or give another --out';

/** What shapes a figure. The hooks, the grid and the way to reach TRex may change between two starts. */
function conditionsOf({ netns, input, output, cpu, runs, seconds }: Settings): Conditions {
  return { netns, input, output, cpu, runs, seconds, machine: machine(), programs: buildId() };
}

function isOutcome(outcome: Outcome | null): boolean {
  return Array.isArray(outcome?.runs) && (!!outcome.fault || Number.isFinite(outcome.result?.ratio));
}

function parse(path: string, text: string): Contents {
  let contents: Contents | undefined;
  try {
    contents = JSON.parse(text);
  } catch {
    // Told below, with the other kinds of damage.
  }
  if (contents?.version !== undefined && contents.version !== VERSION)
    throw new Error(`${path} has version ${contents.version}, and this release reads ${VERSION}; ${REMEDY}`);
  if (contents?.conditions && contents.cases && Object.values(contents.cases).every(isOutcome))
    return contents;
  throw new Error(`${path} is damaged; ${REMEDY}`);
}

export class SavedCases {
  readonly path: string;
  private readonly contents: Contents;

  /** Changes nothing on disk. With `fresh`, it ignores what was saved. */
  constructor(
    private readonly directory: string,
    settings: Settings,
    private readonly fresh = false,
  ) {
    this.path = join(directory, 'testbed-cases.json');
    const conditions = conditionsOf(settings);
    const text = fresh ? undefined : unless(['ENOENT'], () => readFileSync(this.path, 'utf8'));
    this.contents = text === undefined ? { version: VERSION, conditions, cases: {} } : parse(this.path, text);
    const saved = this.contents.conditions;
    const differences = Object.keys(conditions)
      .filter((key) => saved[key] !== conditions[key])
      .map((key) => `${key} was ${saved[key] ?? 'unset'} and is ${conditions[key] ?? 'unset'}`);
    if (differences.length)
      throw new Error(
        `the cases in ${this.path} were measured otherwise (${differences.join('; ')}); change that back, ${REMEDY}`,
      );
  }

  /** Call it before the first case. Days of work outlast one mistaken `fresh`. */
  begin(): void {
    mkdirSync(this.directory, { recursive: true });
    if (this.fresh) unless(['ENOENT'], () => renameSync(this.path, `${this.path}.old`));
  }

  get(name: string): Outcome | undefined {
    return this.contents.cases[name];
  }

  save(name: string, outcome: Outcome): void {
    this.contents.cases[name] = outcome;
    replaceJson(this.path, this.contents);
  }
}
