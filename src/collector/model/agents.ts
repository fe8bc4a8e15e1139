import { NEWS } from '../../ipfix/decode/decoder';
import type { NamedNode, NameRecord } from '../../ipfix/decode/names';
import { MAX_NAMED_INTERFACES, type NamedInterface } from '../../ipfix/identity';

export const NEVER = Number.NEGATIVE_INFINITY;
const MAX_AGENTS = 16_384;
const MAX_INTERFACES = 1 << 17;
const STOPPING_MS = 5000;
const MAX_OUTAGES = 32;
/** An agent gives its counts every second. */
export const SILENCE_MS = 2500;
/** A collector that has just started waits this long for templates over UDP. Later, a stranger's do not count. */
const STARTUP_MS = 10_000;

export interface KnownInterface extends NamedInterface {
  /** Which of the agent's lists had it last. */
  list: number;
  /** The last times that it went down and came up again. Infinity stands for "not yet". */
  outages: [from: number, until: number][];
}

export interface AgentIdentity {
  node: number;
  name: string;
  namespaces?: number[];
  isBlindToDrops: boolean;
  /** By index. */
  interfaces: Map<number, KnownInterface>;
  list: number;
}

/** Times are by the collector's clock. */
export interface Agent {
  heardAt: number;
  countedAt: number;
  failedAt: number;
  /** When it began a session for a node that had had events before. */
  resumedAt: number;
  /** The last time that it was not heard for too long, and then was again. */
  silence?: [from: number, until: number];
  identity?: AgentIdentity;
  /** The IOAM IDs that several of its interfaces have. */
  sharedIds?: Set<number>;
  /** By index, the interfaces that it has detached, as they were before. */
  abandoned?: Map<number, NamedInterface>;
  hasEdge?: boolean;
}

export type SavedAgents = Pick<Agents, 'byExporter' | 'firstHeardAt' | 'startedAt' | 'restartedAt'>;

/** What the agents have said of themselves: whether they lose events, and the names on their nodes. */
export class Agents {
  readonly byExporter = new Map<number, Agent>();
  firstHeardAt = NEVER;
  /** When any agent was last heard for the first time, and when any was last known to be starting again. */
  startedAt = NEVER;
  restartedAt = NEVER;
  /** Once all recordings have been read: when the first of those that ended together did. */
  stoppedAt = Number.POSITIVE_INFINITY;
  private interfaceCount = 0;

  constructor(saved?: SavedAgents) {
    Object.assign(this, saved);
    this.recount();
  }

  hear(exporter: number, news: number, now: number): void {
    if (this.firstHeardAt === NEVER) this.firstHeardAt = now;
    const known = this.byExporter.get(exporter);
    if (news & NEWS.unreadable) {
      if (known || now < this.firstHeardAt + STARTUP_MS) this.restartedAt = now;
      if (known) known.failedAt = now;
      if (news === NEWS.unreadable) return;
    }
    const agent = known ?? this.add(exporter, now);
    if (!agent) return;
    if (now - agent.heardAt > SILENCE_MS) agent.silence = [agent.heardAt, now];
    agent.heardAt = now;
    if (news & NEWS.counted) agent.countedAt = now;
    if (news & NEWS.resumed) agent.resumedAt = now;
    // An agent that starts again cannot know what its predecessor took and never sent.
    const isRestart = known && news & NEWS.newSession;
    if (news & NEWS.lostEvents || isRestart) agent.failedAt = now;
    if (news & NEWS.resumed || isRestart) this.restartedAt = now;
    if (!known) this.startedAt = now;
  }

  name(record: NameRecord, now: number): void {
    const agent = this.byExporter.get(record.exporter) ?? this.add(record.exporter, now);
    if (!agent) return;
    if ('name' in record) this.beginList(agent, record, now);
    else this.addInterface(agent, record.interface, now);
  }

  /** Recordings are stopped one after another, which is no fault of their nodes. */
  endRecordings(now: number): void {
    for (const { heardAt } of this.byExporter.values())
      if (heardAt < now && heardAt >= now - STOPPING_MS) this.stoppedAt = Math.min(this.stoppedAt, heardAt);
  }

  forget(before: number): void {
    for (const [exporter, { heardAt }] of this.byExporter)
      if (heardAt < before) this.byExporter.delete(exporter);
    this.recount();
  }

  get isFull(): boolean {
    return this.byExporter.size >= MAX_AGENTS || this.interfaceCount >= MAX_INTERFACES;
  }

  save(): SavedAgents {
    const { byExporter, firstHeardAt, startedAt, restartedAt } = this;
    return { byExporter, firstHeardAt, startedAt, restartedAt };
  }

  /** An agent that finds no room is never relied on. */
  private add(exporter: number, now: number): Agent | undefined {
    if (this.byExporter.size >= MAX_AGENTS) return undefined;
    const agent = { heardAt: now, countedAt: NEVER, failedAt: NEVER, resumedAt: NEVER };
    this.byExporter.set(exporter, agent);
    return agent;
  }

  /** An interface that is deleted keeps its name while there is room, since findings may yet speak of it. */
  private beginList(agent: Agent, { node, name, namespaces, isBlindToDrops }: NamedNode, now: number): void {
    if (agent.identity && `${agent.identity.namespaces}` !== `${namespaces}`) agent.failedAt = now;
    if (agent.identity?.isBlindToDrops && !isBlindToDrops) agent.failedAt = now;
    const { interfaces = new Map<number, KnownInterface>(), list = 0 } = agent.identity ?? {};
    for (const [index, known] of interfaces) {
      if (interfaces.size < MAX_NAMED_INTERFACES || known.list === list) continue;
      interfaces.delete(index);
      agent.abandoned?.delete(index);
      this.interfaceCount--;
    }
    agent.identity = { node, name, namespaces, isBlindToDrops, interfaces, list: list + 1 };
    agent.sharedIds = undefined;
  }

  private addInterface(agent: Agent, named: NamedInterface, now: number): void {
    if (!agent.identity) return;
    const { interfaces, list } = agent.identity;
    const known = interfaces.get(named.index);
    if (!known && (interfaces.size >= 2 * MAX_NAMED_INTERFACES || this.interfaceCount >= MAX_INTERFACES))
      return;
    if (!known) this.interfaceCount++;
    const outages = known?.outages ?? [];
    if (!named.up && (known?.up ?? true) && outages.push([now, Number.POSITIVE_INFINITY]) > MAX_OUTAGES)
      outages.shift();
    if (named.up && known && !known.up) outages[outages.length - 1][1] = now;
    if (known?.attached && !named.attached)
      agent.abandoned = (agent.abandoned ?? new Map()).set(known.index, known);
    if (known && known.attached !== named.attached) agent.failedAt = now;
    if (named.attached) agent.abandoned?.delete(named.index);
    interfaces.set(named.index, { ...named, list, outages });
    agent.hasEdge ||= named.edge;
    for (const other of named.id === null && known ? [] : interfaces.values()) {
      if (other.index === named.index) continue;
      // It was deleted, and is made anew.
      if (other.name === named.name && !other.up && named.up) {
        this.addInterface(agent, { ...other, id: null, up: true }, now);
        agent.abandoned?.delete(other.index);
      } else if (named.id !== null && other.id === named.id && other.list === list)
        agent.sharedIds = (agent.sharedIds ?? new Set()).add(named.id);
    }
  }

  private recount(): void {
    this.interfaceCount = 0;
    for (const { identity } of this.byExporter.values())
      this.interfaceCount += identity?.interfaces.size ?? 0;
  }
}
