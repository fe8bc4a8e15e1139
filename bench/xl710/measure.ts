/** One measurement on a prepared router, and whether it counts. */
import type { Hook, IoamNode } from '../../src';
import { type Case, configOf } from '../grid';
import { deviation, mean, readingEvents } from '../support/tools';
import type { Journal } from './journal';
import { linkChanges, linkOf, pinningSteps, waitForLinks } from './router';
import type { Outcome } from './saved-cases';
import type { Settings } from './settings';
import { type Run, sendWithTrex, streamsOf, wasForwarded } from './trex';

export interface Testbed {
  node: IoamNode;
  settings: Settings;
  journal: Journal;
  signal?: AbortSignal;
}

async function send(
  testbed: Testbed,
  item: Case,
  plain: boolean,
): Promise<{ runs: Run[]; faults: string[] }> {
  const { node, settings, journal, signal } = testbed;
  await waitForLinks(node.netns, settings, signal);
  journal.take(pinningSteps(settings));
  const changesBefore = linkChanges(node.netns, settings);
  const streams = streamsOf(item, linkOf(node.netns, settings.input).address, plain);
  const runs = await sendWithTrex(settings, streams, signal);
  const faults: string[] = [];
  if (!runs.every(wasForwarded))
    faults.push(
      "next to no packet reached TRex port 1; check which port each cable is in, sinkMac, and the router's firewall",
    );
  if (linkChanges(node.netns, settings) !== changesBefore)
    faults.push(
      'a port lost its link meanwhile; check the cables, and that no network manager has the ports',
    );
  if (pinningSteps(settings).length)
    faults.push(`interrupts were moved off cpu ${settings.cpu}; stop irqbalance`);
  return { runs, faults };
}

function ratesOf(runs: Run[], { seconds }: Settings): number[] {
  return runs.map(({ received }) => received / seconds);
}

/** Packets a second. Every ratio depends on it, so a fault here ends the run. */
export async function measurePlain(testbed: Testbed, item: Case): Promise<number> {
  const { runs, faults } = await send(testbed, item, true);
  if (faults.length) throw new Error(`plain forwarding does not count: ${faults.join('; ')}`);
  return mean(ratesOf(runs, testbed.settings));
}

export async function measureCase(testbed: Testbed, hook: Hook, item: Case, plain: number): Promise<Outcome> {
  const { node, settings } = testbed;
  await node.apply(configOf(item, hook, [settings.input], [settings.output]));
  const { result, lost } = await readingEvents(node, () => send(testbed, item, false), { awake: true });
  const { runs, faults } = result;
  if (lost) faults.push(`${lost} events were lost; keep other work off the router`);
  if (faults.length) return { runs, fault: faults.join('; ') };
  const rates = ratesOf(runs, settings);
  return {
    runs,
    result: {
      ...item,
      router: hook,
      ratio: mean(rates) / plain,
      deviation: deviation(rates) / plain,
      nanoseconds: 1e9 / mean(rates),
      plainNanoseconds: 1e9 / plain,
    },
  };
}
