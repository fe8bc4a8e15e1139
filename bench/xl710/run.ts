/** The grid on two physical ports, with TRex sending at line rate: the figure is what one core forwards. */
import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { IoamNode } from '../../src';
import { type Case, configOf, keyOf, type Result } from '../grid';
import { deviation, mean, readingEvents } from '../support/tools';
import { execute, linkOf, pinningSteps, preparationSteps, type Step } from './router';
import type { Settings } from './settings';
import { profileOf, ratesOf, streamsOf } from './trex';

export interface RunOptions {
  dryRun?: boolean;
  signal?: AbortSignal;
  say(text: string): void;
}

const SLACK_S = 120;

async function sendWithTrex(settings: Settings, profile: string, signal?: AbortSignal): Promise<number[]> {
  const [command, ...args] = settings.trex;
  const running = promisify(execFile)(command, args, {
    signal,
    timeout: 1000 * (SLACK_S + 2 * settings.runs * settings.seconds),
  });
  // If the command ends without reading, its own error says why.
  running.child.stdin?.on('error', () => undefined).end(profile);
  return ratesOf((await running).stdout, settings);
}

async function measure(
  node: IoamNode,
  settings: Settings,
  cases: Case[],
  take: (steps: Step[]) => void,
  { signal, say }: RunOptions,
): Promise<Result[]> {
  const { address } = linkOf(node.netns, settings.input);
  const send = (item: Case, plain: boolean): Promise<number[]> => {
    take(pinningSteps(settings));
    return sendWithTrex(settings, profileOf(streamsOf(item, address, plain), settings), signal);
  };
  const plain = mean(await send(cases[0], true));
  say(`plain forwarding: ${Math.round(plain)} packets a second`);
  const results: Result[] = [];
  for (const router of settings.hooks) {
    for (const item of cases) {
      await node.apply(configOf(item, router, [settings.input], settings.output));
      const { result: rates, lost } = await readingEvents(node, () => send(item, false));
      if (lost)
        throw new Error(
          `${lost} events were lost in ${keyOf(item)}; run the benchmark on another core than cpu ${settings.cpu}`,
        );
      const ratio = mean(rates) / plain;
      results.push({
        ...item,
        router,
        ratio,
        deviation: deviation(rates) / plain,
        nanoseconds: 1e9 / mean(rates),
        plainNanoseconds: 1e9 / plain,
      });
      say(
        `[${results.length}/${settings.hooks.length * cases.length}] ${router} ${keyOf(item)}: ${ratio.toFixed(2)}`,
      );
    }
  }
  return results;
}

function describe(settings: Settings, cases: Case[], steps: Step[], say: RunOptions['say']): void {
  const hours = ((1 + settings.hooks.length * cases.length) * settings.runs * settings.seconds) / 3600;
  for (const step of steps) say(`prepare: ${step.take.join(' ')}`);
  say(`measure: plain forwarding, with a profile piped to ${settings.trex.join(' ')}`);
  for (const hook of settings.hooks) for (const item of cases) say(`measure: ${hook} ${keyOf(item)}`);
  say('restore: ioamctl reset');
  for (const step of steps.toReversed()) say(`restore: ${step.undo.join(' ')}`);
  say(`this would take ${hours.toFixed(1)} hours`);
}

/** Restores the router however the run ends. */
export async function runOnHardware(
  settings: Settings,
  cases: Case[],
  options: RunOptions,
): Promise<Result[]> {
  const node = await IoamNode.open({ netns: settings.netns });
  const taken: Step[] = [];
  const take = (steps: Step[]): void => {
    for (const step of steps) {
      execute(node.netns, step.take);
      taken.unshift(step);
    }
  };
  try {
    const steps = preparationSteps(node.netns, settings);
    if (options.dryRun) {
      describe(settings, cases, [...steps, ...pinningSteps(settings)], options.say);
      return [];
    }
    if (node.store.identity() !== undefined)
      throw new Error('this router is an IOAM node already; save its configuration, and reset it first');
    take(steps);
    return await measure(node, settings, cases, take, options).finally(() => node.reset());
  } finally {
    for (const { undo } of taken) {
      try {
        execute(node.netns, undo);
      } catch {
        options.say(`could not restore: ${undo.join(' ')}`);
      }
    }
    await node.close();
  }
}
