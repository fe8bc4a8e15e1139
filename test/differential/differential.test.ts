/** Marking changes neither what arrives nor what senders are told, on random networks. */
import { range } from '../support/range';
import { PATIENCE_MS } from '../support/wait';
import { readCounters } from './domain';
import { drawPlan } from './draw';
import { findFaults } from './experiment';
import { type Network, withNetwork } from './network';
import { describePlan } from './plan';

/** One of each kind. A change to draw.ts gives other networks, so choose anew then. */
const USUAL_SEEDS = Object.values({
  anycastAtLastRouter: 4,
  xdpForwardingUnderRps: 30,
  tunnelOverMarkedVxlanAndMultipath: 57,
  bridgeAsLastNode: 1218,
  fragmentsPastConntrackInTunnel: 178,
  tunnelWhoseErrorsPassNoEdge: 422,
});

const { DIFFERENTIAL_SEED, DIFFERENTIAL_NETWORKS } = process.env;
const seeds = DIFFERENTIAL_SEED
  ? range(Number(DIFFERENTIAL_NETWORKS ?? 1), Number(DIFFERENTIAL_SEED))
  : USUAL_SEEDS;

async function report(network: Network, faults: string[]): Promise<string> {
  const counters = Object.entries(await readCounters(network)).map(
    ([node, counts]) =>
      `${node}: ${Object.entries(counts)
        .map((entry) => entry.join(' '))
        .join(', ')}`,
  );
  return [
    `To run it alone: make differential SEED=${network.plan.seed} NETWORKS=1`,
    describePlan(network.plan),
    faults.join('\n'),
    counters.join('\n'),
  ].join('\n\n');
}

test.each(seeds)(
  'marking costs no traffic in network %i',
  (seed) =>
    withNetwork(drawPlan(seed), async (network) => {
      const faults = await findFaults(network);
      if (faults.length) throw new Error(await report(network, faults));
    }),
  6 * PATIENCE_MS,
);
