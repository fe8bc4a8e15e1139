/** The grid on two physical ports, with TRex sending at line rate: the figure is what one core forwards. */
import { type Hook, IoamNode } from '../../src';
import { type Case, keyOf, type Result } from '../grid';
import { pinTo } from '../support/tools';
import { allowedCpus, readerCpus, threadsOf } from './cpus';
import { Journal, readChanges } from './journal';
import { measureCase, measurePlain, type Testbed } from './measure';
import { checkPorts, pinningSteps, preparationSteps, presentInterrupts } from './router';
import { type Outcome, SavedCases } from './saved-cases';
import type { Settings } from './settings';
import { fillsTheLine } from './trex';

type Say = (text: string) => void;

export interface RunOptions {
  /** Where the cases are saved. */
  directory: string;
  dryRun?: boolean;
  fresh?: boolean;
  signal?: AbortSignal;
  say: Say;
}

export interface GridReport {
  results: Result[];
  discarded: { name: string; fault: string }[];
  /** The names of the results that the line limited. */
  atLineRate: string[];
}

interface Task {
  name: string;
  hook: Hook;
  item: Case;
}

function pendingOf(tasks: Task[], saved: SavedCases, say: Say): Task[] {
  const pending = tasks.filter(({ name }) => !saved.get(name)?.result);
  if (pending.length < tasks.length)
    say(`resuming: ${tasks.length - pending.length} of ${tasks.length} cases are in ${saved.path}`);
  return pending;
}

function verdictOf({ result, fault, runs }: Outcome): string {
  if (!result) return `does not count: ${fault}`;
  return `${result.ratio.toFixed(2)}${runs.some(fillsTheLine) ? ' or more, since the line was full' : ''}`;
}

function reportOf(tasks: Task[], saved: SavedCases): GridReport {
  const report: GridReport = { results: [], discarded: [], atLineRate: [] };
  for (const { name } of tasks) {
    const { result, fault, runs } = saved.get(name) ?? {};
    if (fault) report.discarded.push({ name, fault });
    if (result) report.results.push(result);
    if (result && runs?.some(fillsTheLine)) report.atLineRate.push(name);
  }
  return report;
}

function describe(node: IoamNode, settings: Settings, pending: Task[], say: Say): void {
  if (readChanges(node)) say('a run is under way or was killed, so the steps below start from its changes');
  if (pending.length === 0) return;
  const steps = [...preparationSteps(node.netns, settings), ...pinningSteps(settings)];
  const hours = ((1 + pending.length) * settings.runs * settings.seconds) / 3600;
  for (const step of steps) say(`prepare: ${step.take.join(' ')}`);
  say(`measure: plain forwarding, with a profile piped to ${settings.trex.join(' ')}`);
  for (const { name } of pending) say(`measure: ${name}`);
  say('restore: ioamctl reset');
  for (const step of steps.toReversed()) say(`restore: ${step.undo.join(' ')}`);
  say(`this would take ${hours.toFixed(1)} hours`);
}

/** Plain forwarding is measured at each start, so that no ratio spans a reboot or a pause of days. */
async function measure(testbed: Testbed, pending: Task[], saved: SavedCases, say: Say): Promise<void> {
  const { node, settings, journal, signal } = testbed;
  if (node.store.identity() !== undefined)
    throw new Error(
      'this router is an IOAM node already; save its configuration, and run "ioamctl reset" first',
    );
  saved.begin();
  journal.take(preparationSteps(node.netns, settings));
  for (const name of [settings.input, settings.output].filter((port) => !presentInterrupts(port).length))
    say(`${name} has no interrupts that are named as i40e's; pin them to cpu ${settings.cpu} yourself`);
  const plain = await measurePlain(testbed, pending[0].item);
  say(`plain forwarding: ${Math.round(plain)} packets a second`);
  await journal.makeNode();
  for (const [index, { name, hook, item }] of pending.entries()) {
    signal?.throwIfAborted();
    const outcome = await measureCase(testbed, hook, item, plain);
    saved.save(name, outcome);
    say(`[${index + 1}/${pending.length}] ${name}: ${verdictOf(outcome)}`);
  }
}

/** Gives `use` the router as it was before any run, and leaves it so. */
async function holdingRouter<T>(node: IoamNode, say: Say, use: (journal: Journal) => Promise<T>): Promise<T> {
  const journal = new Journal(node, say);
  try {
    if (!journal.isEmpty) say('undoing what a killed run left on the router');
    await journal.restore();
    return await use(journal).finally(() => journal.restore());
  } finally {
    journal.close();
  }
}

export async function restoreRouter({ netns }: Settings, say: Say): Promise<void> {
  const node = await IoamNode.open({ netns });
  await holdingRouter(node, say, async () => say('no run has changes on the router now')).finally(() =>
    node.close(),
  );
}

/** Measures the cases that have no saved result, and reports all. */
export async function runOnHardware(
  settings: Settings,
  cases: Case[],
  { directory, dryRun, fresh, signal, say }: RunOptions,
): Promise<GridReport> {
  const tasks = settings.hooks.flatMap((hook) =>
    cases.map((item) => ({ name: `${hook} ${keyOf(item)}`, hook, item })),
  );
  const allowed = allowedCpus();
  const forReader = readerCpus(settings.cpu, threadsOf(settings.cpu), allowed);
  const node = await IoamNode.open({ netns: settings.netns });
  try {
    checkPorts(node.netns, settings);
    if (dryRun) {
      const saved = new SavedCases(directory, settings, fresh);
      describe(node, settings, pendingOf(tasks, saved, say), say);
      return reportOf(tasks, saved);
    }
    pinTo(forReader);
    return await holdingRouter(node, say, async (journal) => {
      const saved = new SavedCases(directory, settings, fresh);
      const pending = pendingOf(tasks, saved, say);
      if (pending.length) await measure({ node, settings, journal, signal }, pending, saved, say);
      return reportOf(tasks, saved);
    }).finally(() => pinTo(allowed));
  } finally {
    await node.close();
  }
}
