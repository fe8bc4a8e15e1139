import type { Link, NetworkNode } from '../model/network';
import { UNKNOWN_PORT } from '../model/ports';
import * as rowLayout from '../receive/rows';
import { hopLimitOf, roleOf, segmentsOf } from '../receive/rows';
import * as layouts from './layouts';
import type { Records } from './slab';

// V8 folds the fields of a local constant, but not those of an import.
const { FACT, ROLE } = rowLayout;
const { EVENT, MARK } = layouts;

/** Enough for a packet that loops until its hop limit runs out. */
const MAX_VISITS = 256;
/** The most visits that `insert` may add. */
export const MAX_FILLED = 24;
/** About what the IP and TCP headers take, which an aggregate has once and its segments each. */
const REPEATED_BYTES = { ipv4: 52, ipv6: 72 };

/** One packet's stay at one node. Counts are in segments, since an aggregate can be split or partly dropped. */
export class Visit {
  id = 0;
  node: NetworkNode | undefined = undefined;
  hopLimit = 0;
  role = 0;
  /** Those of its first event. */
  facts = 0;
  /** Its node reports the hop limit as received, so `hopLimit` is one less than that. */
  isLowered = false;
  ingress = UNKNOWN_PORT;
  egress = UNKNOWN_PORT;
  /** The way to the next visit, if the model has room for it. */
  link: Link | undefined = undefined;
  /** The record of the first `dex` event, or -1. */
  event = -1;
  /** By the node's clock. NaN if it reported no time. */
  time = Number.NaN;
  /** As in EVENT. */
  arrival = 0;
  queueDepth = 0;
  transitDelay = 0;
  /** Since the first visit with a time, and the TIMING of the last step of that. */
  elapsed = Number.NaN;
  timing = 0;
  /** What the node reported as passing, and as dropped. */
  passed = 0;
  dropped = 0;
  reason = 0;
  /** The drops that came after the node's `dex` event, in its egress queue. */
  droppedLeaving = 0;
  /** What must have reached the node and passed it, going by all the events. */
  arrived = 0;
  left = 0;

  reset(node: NetworkNode | undefined, id: number, hopLimit: number, role: number): void {
    this.node = node;
    this.id = id;
    this.hopLimit = hopLimit;
    this.role = role;
    this.link = undefined;
    this.isLowered = false;
    this.ingress = this.egress = UNKNOWN_PORT;
    this.event = -1;
    this.time = this.elapsed = Number.NaN;
    this.facts = this.timing = this.queueDepth = this.transitDelay = 0;
    this.passed = this.dropped = this.droppedLeaving = 0;
  }

  /** With some segments unreported, the first of the others may not be the one that the next node saw first. */
  get isTimed(): boolean {
    return this.passed > 0 && this.passed >= this.left && !Number.isNaN(this.time);
  }
}

/** Negative if `a` came first, and 0 or NaN if nothing tells. */
function compare(a: Visit, b: Visit): number {
  return (
    Number(b.role === ROLE.encap) - Number(a.role === ROLE.encap) ||
    b.hopLimit - a.hopLimit ||
    // The paper's marking node reports the hop limit as sent, so the usual correction makes it tie with the next.
    Number(b.isLowered) - Number(a.isLowered) ||
    a.time - b.time ||
    Number(b.ingress === UNKNOWN_PORT) - Number(a.ingress === UNKNOWN_PORT)
  );
}

/** One packet's events, as visits in the order of its path. The object is reused from packet to packet. */
export class Journey {
  readonly visits = Array.from({ length: MAX_VISITS + MAX_FILLED }, () => new Visit());
  length = 0;
  /** The records of the events; only the first `eventCount` are this packet's. */
  events: readonly number[] = [];
  eventCount = 0;
  /** How many segments were marked. */
  segments = 0;
  /** How many more than that some node saw. */
  surplus = 0;
  /** The events are of more than one packet with this sequence number, or some came twice. */
  tangled = false;
  /** The packet, or parts of it, took two ways at once. */
  branched = false;
  /** Nothing tells which of two nodes came first. */
  unordered = false;
  /** The bytes of each segment, or 0 if the format does not say. */
  size = 0;
  isIpv4 = false;
  private nodes: ReadonlyMap<number, NetworkNode> | undefined;

  /** `leaving[reason]` says whether a drop comes after the node's `dex` event. */
  constructor(private readonly leaving: readonly boolean[]) {}

  get first(): Visit {
    return this.visits[0];
  }

  get last(): Visit {
    return this.visits[this.length - 1];
  }

  /** Whether every node from the marking one to the end has reported, with no gap in the hop limit. */
  get isWhole(): boolean {
    const { first, last } = this;
    return (
      first.role === ROLE.encap && last.role === ROLE.decap && first.hopLimit - last.hopLimit < this.length
    );
  }

  /** Whether the events tell where each segment ended. */
  get isExplained(): boolean {
    let ended = this.last.role === ROLE.decap ? this.last.passed : 0;
    for (let index = 0; index < this.length && ended < this.segments; index++)
      ended += this.visits[index].dropped;
    return ended >= this.segments;
  }

  read(
    nodes: ReadonlyMap<number, NetworkNode> | undefined,
    records: Records,
    events: readonly number[],
    count: number,
  ): void {
    const { visits } = this;
    this.nodes = nodes;
    this.size = 0;
    this.events = events;
    this.eventCount = count;
    this.length = 0;
    let starts = 0;
    // Drops go second, because each belongs to its node's visit even if its hop limit differs by one.
    for (let drops = 0, more = true; more; drops = FACT.drop) {
      more = false;
      for (let index = 0; index < count; index++) {
        const facts = records.int(events[index], EVENT.facts);
        if ((facts & FACT.drop) === drops) this.addEvent(records, events[index], facts);
        else more ||= drops === 0;
        if (drops === 0 && !(facts & FACT.drop) && roleOf(facts) === ROLE.encap) starts++;
      }
    }
    for (let index = 1; index < this.length; index++) {
      const visit = visits[index];
      let at = index;
      for (; at > 0 && (compare(visit, visits[at - 1]) || visit.id - visits[at - 1].id) < 0; at--)
        visits[at] = visits[at - 1];
      visits[at] = visit;
    }
    this.weigh(starts);
  }

  /** Adds a node that the packet must have passed, though its event is missing. */
  insert(at: number, id: number, hopLimit: number, role: number, egress: number): Visit {
    const { visits } = this;
    const visit = visits[this.length];
    for (let index = this.length++; index > at; index--) visits[index] = visits[index - 1];
    visits[at] = visit;
    visit.reset(this.nodes?.get(id), id, hopLimit, role);
    visit.egress = egress;
    return visit;
  }

  /** Works back from the end: whatever a later node saw must have passed the earlier ones. */
  reckon(): void {
    const { segments } = this;
    let further = 0;
    for (let index = this.length - 1; index >= 0; index--) {
      const visit = this.visits[index];
      const leaving = Math.max(visit.droppedLeaving, visit.passed + visit.dropped - segments);
      visit.droppedLeaving = Math.min(leaving, visit.dropped, segments);
      visit.left = Math.min(segments, Math.max(visit.passed, further + visit.droppedLeaving));
      visit.arrived = Math.min(segments, visit.left + visit.dropped - visit.droppedLeaving);
      further = visit.arrived;
    }
  }

  private addEvent(records: Records, event: number, facts: number): void {
    const id = records.int(event, EVENT.node);
    const node = this.nodes?.get(id);
    const isLowered = roleOf(facts) === ROLE.unknown && (node?.asReceived ?? 0) > 0;
    const hopLimit = Math.max(0, hopLimitOf(facts) - Number(isLowered));
    const slack = facts & FACT.drop ? 1 : 0;
    let index = 0;
    for (; index < this.length; index++) {
      if (this.visits[index].id === id && Math.abs(this.visits[index].hopLimit - hopLimit) <= slack) break;
    }
    if (index === MAX_VISITS) return;
    const visit = this.visits[index];
    if (index === this.length) {
      this.length++;
      visit.reset(node, id, hopLimit, roleOf(facts));
      visit.facts = facts;
      visit.isLowered = isLowered;
      visit.ingress = records.int(event, EVENT.ingress);
    }
    if (visit.egress === UNKNOWN_PORT) visit.egress = records.int(event, EVENT.egress);
    const segments = segmentsOf(facts);
    const repeated = segments === 1 ? 0 : this.isIpv4 ? REPEATED_BYTES.ipv4 : REPEATED_BYTES.ipv6;
    this.size = Math.max(this.size, records.int(event, EVENT.length) / segments + repeated);
    const time = records.number(event, EVENT.time);
    if (facts & FACT.drop) {
      visit.dropped += segments;
      visit.reason = records.int(event, EVENT.marks) & MARK.reason;
      if (this.leaving[visit.reason]) visit.droppedLeaving += segments;
      if (visit.passed === 0) visit.time = time;
    } else {
      if (visit.passed === 0 || time < visit.time) {
        visit.time = time;
        visit.event = event;
        visit.arrival = records.int(event, EVENT.arrival);
        // The paper's kernel gives it in bytes.
        visit.queueDepth = isLowered ? 0 : records.int(event, EVENT.queueDepth);
        visit.transitDelay = records.int(event, EVENT.transitDelay);
      }
      visit.passed += segments;
    }
  }

  private weigh(starts: number): void {
    const { visits, first } = this;
    let most = 0;
    let ties = 0;
    let dropped = 0;
    this.branched = this.unordered = false;
    for (let index = 0; index < this.length; index++) {
      const visit = visits[index];
      most = Math.max(most, visit.passed);
      dropped += visit.dropped;
      if (index === 0 || visit.hopLimit !== visits[index - 1].hopLimit) continue;
      const before = visits[index - 1].role;
      if (visit.role === ROLE.unknown || before === ROLE.unknown) {
        ties++;
        this.unordered ||= !compare(visits[index - 1], visit);
      } else this.branched ||= before !== ROLE.encap;
    }
    // The paper's format has no segments: each event is one packet.
    if (first.role === ROLE.unknown) this.segments = 1;
    else this.segments = starts > 0 ? first.passed : Math.max(most, dropped);
    this.surplus = Math.max(0, most - this.segments);
    // Without roles, only the shape shows a second packet.
    const unknown = first.role === ROLE.unknown;
    this.tangled = starts > 1 || (unknown && (first.passed > 1 || ties > 1 || (ties > 0 && most > 1)));
    if (ties > 0 && first.isLowered && first.hopLimit === visits[1].hopLimit) first.hopLimit++;
    // One of its events may stand for a whole aggregate.
    for (let index = 1; index < this.length && this.segments > 1; index++) {
      if (visits[index].role === ROLE.unknown)
        visits[index].passed = Math.max(visits[index].passed, this.segments);
    }
  }
}
