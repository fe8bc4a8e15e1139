/** Sends the same traffic through a network without ioamctl and with it, and says what differs. */
import { attach, readCounters, startMarking } from './domain';
import { type Difference, maySuspend, withoutExceptions } from './exceptions';
import { IPV4 } from './family';
import { forgetPathMtus, type Network } from './network';
import { type Outcome, outcomeOf } from './outcome';
import { forEachFamily, type Plan, pathMtu } from './plan';
import { describeProbe, drawProbes, type Probe } from './probes';
import { send } from './traffic';

/** Each run has its own source ports, so that conntrack knows nothing of its flows. Anycast flows must be the same. */
const FIRST_PORT = {
  unmarked: { datagrams: 10_000, connections: 11_000, anycast: 30_000 },
  marked: { datagrams: 20_000, connections: 21_000, anycast: 30_000 },
};
const SHOWN_OF_EACH_ASPECT = 4;

type Part = keyof typeof FIRST_PORT.marked;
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
    const isCutToFit = plan.family === IPV4 && fragmentAt;
    const fits = isCutToFit || (fragmentAt ?? Math.max(...sizes)) <= pathMtu(plan, 'forth');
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

/** One family's traffic through the network. */
class Trial {
  readonly faults: string[] = [];
  private readonly probes: ReturnType<typeof drawProbes>;
  private readonly outcomes = { unmarked: new Map() as Run, marked: new Map() as Run };

  constructor(readonly network: Network) {
    this.probes = drawProbes(network.plan);
  }

  async send(part: Part, state: 'unmarked' | 'marked'): Promise<void> {
    for (const entry of await run(this.network, this.probes[part], FIRST_PORT[state][part]))
      this.outcomes[state].set(...entry);
  }

  /** Two runs in which nothing is marked would be alike too. */
  async sendMarked(part: Part): Promise<void> {
    const { plan } = this.network;
    const before = await readCounters(this.network);
    await this.send(part, 'marked');
    if (part !== 'datagrams' || (plan.tcpFirst && maySuspend(plan))) return;
    const after = await readCounters(this.network);
    if (after.first['packets.marked'] === before.first['packets.marked'])
      this.faults.push('no datagram was marked');
    if (after.last['events.emitted'] === before.last['events.emitted'])
      this.faults.push('the last node reported no datagram');
  }

  checkUnmarked(): void {
    this.faults.push(...checkUnmarked(this.network.plan, this.outcomes.unmarked));
  }

  compare(): void {
    const differences = differencesOf(this.outcomes.unmarked, this.outcomes.marked);
    this.faults.push(...describeDifferences(withoutExceptions(this.network.plan, differences)));
  }
}

const faultsOf = (trials: Trial[]) =>
  trials.flatMap(({ network, faults }) =>
    faults.map((fault) => `IPv${network.plan.family.version}: ${fault}`),
  );

/** Gives a line for each fault. */
export async function findFaults(network: Network): Promise<string[]> {
  const trials = forEachFamily(network.plan).map((plan) => new Trial({ ...network, plan }));
  const parts: Part[] = network.plan.tcpFirst ? ['connections', 'datagrams'] : ['datagrams', 'connections'];

  for (const part of parts) for (const trial of trials) await trial.send(part, 'unmarked');
  await attach(network);
  for (const trial of trials) {
    // Attaching may spread flows anew. From then on each must keep its server, also when marking starts.
    await trial.send('anycast', 'unmarked');
    trial.checkUnmarked();
  }
  if (faultsOf(trials).length) return faultsOf(trials);

  for (const trial of trials) await startMarking(trial.network);
  for (const part of ['anycast', ...parts] as const) for (const trial of trials) await trial.sendMarked(part);
  for (const trial of trials) trial.compare();
  const hasMarked = (await readCounters(network)).first['packets.marked'];
  return [...(hasMarked ? [] : ['nothing was marked']), ...faultsOf(trials)];
}
