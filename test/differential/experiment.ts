/** Sends the same traffic through a network without ioamctl and with it, and says what differs. */
import { attach, readCounters, startMarking } from './domain';
import { type Difference, maySuspend, withoutExceptions } from './exceptions';
import { forgetPathMtus, type Network } from './network';
import { type Outcome, outcomeOf } from './outcome';
import { type Plan, pathMtu } from './plan';
import { describeProbe, drawProbes, type Probe } from './probes';
import { send } from './traffic';

/** Each run has its own source ports, so that conntrack knows nothing of its flows. */
const FIRST_PORT = { unmarked: 10_000, marked: 20_000, anycast: 30_000 };
const SHOWN_OF_EACH_ASPECT = 4;

type Run = Map<Probe, Outcome>;

async function run(network: Network, probes: Probe[], firstPort: number): Promise<Run> {
  const outcomes: Run = new Map();
  for (const [index, probe] of probes.entries()) {
    const outcome = outcomeOf(network.plan, await send(network, probe, firstPort + index));
    outcomes.set(probe, outcome);
    // Each further one would take as long to give up.
    if (outcome.connection === 'stalled') break;
  }
  forgetPathMtus(network);
  return outcomes;
}

/** Two runs that both lose everything would be alike too. */
function checkUnmarked(plan: Plan, outcomes: Run): string[] {
  const works = ({ kind, sizes, fragmentAt, hopLimit, to }: Probe, outcome: Outcome) => {
    if (!outcome.inOrder || outcome.quotes?.some((quote) => quote !== 'own')) return false;
    if (kind === 'tcp') return outcome.connection === 'complete';
    const fits = (fragmentAt ?? Math.max(...sizes)) <= pathMtu(plan, 'forth');
    if (!fits || to === 'closed port') return outcome.told.length === 1;
    if (hopLimit) return outcome.told.length + outcome.arrived.length === 1;
    return (
      outcome.arrived.length === sizes.length &&
      outcome.servers.length === 1 &&
      outcome.answered?.length !== 0
    );
  };
  return [...outcomes]
    .filter(([probe, outcome]) => !works(probe, outcome))
    .map(([probe, outcome]) => `${describeProbe(probe)} fails unmarked: ${JSON.stringify(outcome)}`);
}

function differencesOf(unmarkedRun: Run, markedRun: Run): Difference[] {
  return [...markedRun].flatMap(([probe, marked]) => {
    // Any error must quote the user's packet, also one that the unmarked run did not draw.
    const unmarked = { ...unmarkedRun.get(probe), quotes: ['own'] };
    const differs = (aspect: keyof Outcome) =>
      JSON.stringify(marked[aspect]) !== JSON.stringify(unmarked[aspect]);
    return (Object.keys(marked) as (keyof Outcome)[])
      .filter((aspect) => marked[aspect] !== undefined && unmarked[aspect] !== undefined)
      .filter((aspect) => differs(aspect) && !(aspect === 'quotedHopLimits' && differs('told')))
      .map((aspect) => ({ probe, aspect, unmarked, marked }));
  });
}

/** A few of each aspect, so that a common one does not bury the others. */
function describeDifferences(differences: Difference[]): string[] {
  return [...new Set(differences.map(({ aspect }) => aspect))].flatMap((aspect) => {
    const alike = differences.filter((difference) => difference.aspect === aspect);
    const show = (outcome: Outcome) => JSON.stringify(outcome[aspect]).replaceAll('"', '');
    const lines = alike.map(
      ({ probe, unmarked, marked }) =>
        `${aspect}: ${describeProbe(probe)}: ${show(unmarked)} unmarked, ${show(marked)} marked`,
    );
    const more = lines.length - SHOWN_OF_EACH_ASPECT;
    return more > 0 ? [...lines.slice(0, SHOWN_OF_EACH_ASPECT), `${aspect}: and ${more} more`] : lines;
  });
}

/** Gives a line for each fault. */
export async function findFaults(network: Network): Promise<string[]> {
  const { plan } = network;
  const { datagrams, connections, anycast } = drawProbes(plan);
  const parts = plan.tcpFirst ? [connections, datagrams] : [datagrams, connections];
  const portOf = (base: number, part: Probe[]) => base + 1000 * parts.indexOf(part);

  const unmarked: Run = new Map();
  for (const part of parts)
    for (const entry of await run(network, part, portOf(FIRST_PORT.unmarked, part))) unmarked.set(...entry);
  await attach(network);
  // Attaching may spread flows anew. From then on each must keep its server, also when marking starts.
  for (const entry of await run(network, anycast, FIRST_PORT.anycast)) unmarked.set(...entry);
  const faults = checkUnmarked(plan, unmarked);
  if (faults.length) return faults;

  await startMarking(network);
  const marked = await run(network, anycast, FIRST_PORT.anycast);
  for (const part of parts) {
    const before = await readCounters(network);
    for (const entry of await run(network, part, portOf(FIRST_PORT.marked, part))) marked.set(...entry);
    if (part === datagrams && !(plan.tcpFirst && maySuspend(plan))) {
      const after = await readCounters(network);
      if (after.first['packets.marked'] === before.first['packets.marked'])
        faults.push('no datagram was marked');
      if (after.last['events.emitted'] === before.last['events.emitted'])
        faults.push('the last node reported no datagram');
    }
  }
  if (!(await readCounters(network)).first['packets.marked']) faults.push('nothing was marked');
  return [...faults, ...describeDifferences(withoutExceptions(plan, differencesOf(unmarked, marked)))];
}
