/** Runs the faults, one or two at a time and with healthy time between, and scores what the collector says. */
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Finding, Topology } from '../../src';
import { Dice } from '../../test/support/dice';
import { median } from '../support/tools';
import { ENDS, type End, Fabric, NODES, WIRE } from './fabric';
import type { Fault, Rig } from './fault';
import { FAULTS } from './faults';
import { Telemetry } from './telemetry';
import { Traffic } from './traffic';

const WARM_UP_MS = 10_000;
const DEADLINE_MS = 10_000;
const SHORTEST_FAULT_MS = 3000;
/** Long enough for the last packet of a fault to have settled. */
const AFTERMATH_MS = 6000;
const HEALTHY_MS = 3000;
const STEADY_MS = 12_000;
const POLL_MS = 200;
const PAIR_CHANCE = 0.5;
/** In bytes a second: a few flows. */
const BUSY = 30_000;
/** The counters also see TCP's resent segments, which are not marked, and packets under way as a fault begins. */
const TOLERANCE = { packets: 3, share: 0.03 };
/** A clock that is further than this from the others may rightly be named. */
const NOTABLE_NS = 50_000;

export interface Score {
  kind: string;
  where: string;
  /** Until a finding with the right cause and place; undefined if none came in time. */
  seconds?: number;
  /** Whether any finding had the right place, and any the right cause. */
  place: boolean;
  cause: boolean;
  /** Undefined where there is nothing to count. */
  counted?: number;
  reported: number;
  isRight: boolean;
}

export interface Outcome {
  scores: Score[];
  falseFindings: string[];
  /** Rounds in which a node took heavy loss for harm of its marks. The finding is true, and the suspension needless. */
  suspensions: Set<number>;
  /** In the healthy times: the greatest median delay of a link, and how often a clock was beyond its stated error. */
  worstDelayNs: number;
  clockChecks: number;
  clocksOutOfBounds: number;
}

interface Drawn {
  kind: string;
  fault: Fault;
}

const isOf = (fault: Fault, finding: Finding): boolean =>
  finding.cause === fault.cause && fault.isAtPlace(finding);
const packetsOf = (fault: Fault, { findings }: Topology): number =>
  findings.reduce((sum, finding) => sum + (isOf(fault, finding) ? finding.packets : 0), 0);
const since = (time: number, { findings }: Topology): Finding[] =>
  findings.filter(({ lastSeen }) => Date.parse(lastSeen) >= time);

async function measureLoad({ lab }: Fabric): Promise<Map<End, number>> {
  const read = (): [number, Map<string, number>] => [
    Date.now(),
    new Map(
      (
        JSON.parse(lab.run(WIRE, 'ip -s -j link show')) as {
          ifname: string;
          stats64: { rx: { bytes: number } };
        }[]
      ).map(({ ifname, stats64 }) => [ifname, stats64.rx.bytes]),
    ),
  ];
  const [start, before] = read();
  await sleep(HEALTHY_MS);
  const [end, after] = read();
  const rates = ENDS.map((at): [End, number] => [
    at,
    (1000 * ((after.get(at.socket) ?? 0) - (before.get(at.socket) ?? 0))) / (end - start),
  ]);
  return new Map(rates.filter(([, rate]) => rate >= BUSY));
}

class Session {
  readonly outcome: Outcome = {
    scores: [],
    falseFindings: [],
    suspensions: new Set(),
    worstDelayNs: 0,
    clockChecks: 0,
    clocksOutOfBounds: 0,
  };
  private readonly kinds: string[] = [];
  private round = 0;
  /** A clock that was stepped back is named until the collector has seen that. */
  private past: Fault[] = [];

  constructor(
    private readonly rig: Rig,
    private readonly dice: Dice,
    private readonly plan: Plan,
  ) {}

  /** Every kind has its turn before any has a second. */
  draw(most: number): Drawn[] {
    const { kinds, rig, dice } = this;
    while (kinds.length < 2) kinds.push(...(this.plan.only ?? dice.shuffle(Object.keys(FAULTS))));
    const next = (): Drawn => ({ kind: kinds[0], fault: FAULTS[kinds[0]](rig, dice) });
    const first = next();
    kinds.shift();
    if (most < 2 || first.fault.comesAlone || !dice.chance(PAIR_CHANCE)) return [first];
    for (let tries = 0; tries < 8; tries++) {
      const second = next();
      if (second.fault.comesAlone || second.fault.nodes.some((node) => first.fault.nodes.includes(node)))
        continue;
      kinds.shift();
      return [first, second];
    }
    return [first];
  }

  async play(drawn: readonly Drawn[]): Promise<void> {
    const { telemetry } = this.rig;
    const { deadlineMs = DEADLINE_MS } = this.plan;
    this.round++;
    const faults = drawn.map(({ fault }) => fault);
    const before = await telemetry.topology();
    const start = Date.now();
    const scores = drawn.map(
      ({ kind, fault }): Score => ({
        kind,
        where: fault.where,
        place: false,
        cause: false,
        reported: 0,
        isRight: false,
      }),
    );
    for (const fault of faults) fault.begin();
    const look = async (): Promise<Topology> => {
      await sleep(POLL_MS);
      const topology = await telemetry.topology();
      const findings = since(start, topology);
      this.noteFalse(findings, faults);
      for (const [index, fault] of faults.entries()) {
        const score = scores[index];
        score.place ||= findings.some((finding) => fault.isAtPlace(finding));
        score.cause ||= findings.some(({ cause }) => cause === fault.cause);
        if (Date.now() - start <= deadlineMs && findings.some((finding) => isOf(fault, finding)))
          score.seconds ??= (Date.now() - start) / 1000;
      }
      return topology;
    };
    const isOver = (): boolean =>
      Date.now() - start > (scores.every(({ seconds }) => seconds) ? SHORTEST_FAULT_MS : deadlineMs);
    while (!isOver()) await look();
    for (const fault of faults) await fault.end();
    for (const end = Date.now(); Date.now() - end < AFTERMATH_MS; ) await look();

    const after = await look();
    for (const [index, fault] of faults.entries()) {
      const score = Object.assign(scores[index], {
        counted: fault.finish?.(),
        reported: packetsOf(fault, after) - packetsOf(fault, before),
      });
      const { counted, reported, seconds } = score;
      score.isRight =
        seconds !== undefined &&
        (counted === undefined ||
          Math.abs(reported - counted) <= Math.max(TOLERANCE.packets, TOLERANCE.share * counted));
      this.plan.tell(
        `${score.isRight ? 'right' : 'WRONG'}  ${score.kind} at ${score.where}: ${seconds ? `shown after ${seconds.toFixed(1)} s` : 'not shown'}${counted === undefined ? '' : `, ${reported} of ${counted} packets`}`,
      );
    }
    this.outcome.scores.push(...scores);
    this.past = faults;
  }

  /** Nothing is wrong, so nothing new may be said. It also shows where the traffic goes now. */
  async rest(start = Date.now()): Promise<void> {
    this.rig.busy = await measureLoad(this.rig.fabric);
    const asked = Date.now();
    const topology = await this.rig.telemetry.topology();
    const answered = Date.now();
    this.noteFalse(
      since(start, topology),
      this.past.filter(({ cause }) => cause === 'clock'),
    );
    for (const { recent } of topology.links.flatMap(({ ports }) => ports)) {
      if (recent.delayNs && recent.delayNs.p99 < 1e6)
        this.outcome.worstDelayNs = Math.max(this.outcome.worstDelayNs, recent.delayNs.p50);
    }
    // The stated error holds while the clocks keep their rates.
    const isSteady = Object.values(this.rig.telemetry.clocks).every(
      (clock) => clock.steadyFor(Date.now()) > STEADY_MS,
    );
    for (const { id, clock } of topology.nodes) {
      if (!clock || !isSteady) continue;
      this.outcome.clockChecks++;
      // On a busy machine the answer takes long enough for the clocks to drift meanwhile.
      const truths = [asked, answered].map((time) => this.trueOffset(id, time));
      const error = Math.round(
        Math.max(Math.min(...truths) - clock.offsetNs, clock.offsetNs - Math.max(...truths)),
      );
      if (error <= clock.errorNs) continue;
      this.outcome.clocksOutOfBounds++;
      this.plan.tell(
        `WRONG  the clock of ${NODES[id - 1]} is ${error} ns from its estimate, and ${clock.errorNs} were stated`,
      );
    }
  }

  /** From the lower of the two middle clocks, as the collector measures. */
  private trueOffset(id: number, time = Date.now()): number {
    const errors = NODES.map((node) => this.rig.telemetry.clocks[node].errorAt(time));
    return errors[id - 1] + median(errors.map((error) => -error));
  }

  private noteFalse(findings: readonly Finding[], faults: readonly Fault[]): void {
    for (const finding of findings) {
      if (finding.cause === 'marking-suspended') {
        this.outcome.suspensions.add(this.round);
        continue;
      }
      const isTrueOfClock =
        finding.cause === 'clock' && finding.nodes.every((id) => Math.abs(this.trueOffset(id)) > NOTABLE_NS);
      if (isTrueOfClock || faults.some((fault) => isOf(fault, finding) || fault.causes?.(finding))) continue;
      const name = `round ${this.round}, ${finding.cause} at ${finding.nodes}`;
      if (this.outcome.falseFindings.some((known) => known.startsWith(`${name}:`))) continue;
      this.outcome.falseFindings.push(`${name}: ${finding.text}`);
      this.plan.tell(`FALSE  ${finding.text}`);
    }
  }
}

export interface Plan {
  seed: number;
  faults: number;
  /** The kinds to take in turn, in the place of all. */
  only?: readonly string[];
  /** How soon a fault must be shown. Default ten seconds. */
  deadlineMs?: number;
  tell(text: string): void;
  signal?: AbortSignal;
}

export async function measureAccuracy(plan: Plan): Promise<Outcome> {
  const { seed, faults, signal } = plan;
  const directory = mkdtempSync(join(tmpdir(), 'ioamctl-accuracy-'));
  const fabric = await Fabric.create(directory);
  const telemetry = new Telemetry(fabric.lab, seed);
  let traffic: Traffic | undefined;
  try {
    // The traffic is there first, as it is when an operator starts the agents.
    traffic = new Traffic(fabric.lab);
    await telemetry.start();
    await sleep(WARM_UP_MS);
    const session = new Session(
      { fabric, traffic, telemetry, busy: new Map() },
      new Dice(seed, 'faults'),
      plan,
    );
    await session.rest(0);
    const { scores } = session.outcome;
    while (scores.length < faults && !signal?.aborted) {
      await session.play(session.draw(faults - scores.length));
      await session.rest();
    }
    return session.outcome;
  } finally {
    traffic?.stop();
    telemetry.close();
    await fabric.lab.close();
    rmSync(directory, { recursive: true });
  }
}
