/** An event can come after its packet was given up for. What it shows to be wrong is then taken back. */
import { FLOW } from '../join/layouts';
import { NONE } from '../join/slab';
import type { JoinState } from '../join/state';
import type { NetworkNode } from '../model/network';
import { TALLY } from '../model/traffic';
import type { TroublePlace } from '../model/troubles';
import { FACT, hopLimitOf, ROLE, roleOf, segmentsOf } from '../receive/rows';
import type { Ledger } from './ledger';

const MAX_VERDICTS = 65_536;
const VERDICT_LIFE_MS = 60_000;

/** What was made of a packet that vanished. */
export interface Verdict {
  arrival: number;
  /** Where it was last seen. */
  node: number;
  hopLimit: number;
  /** Whether it was counted as lost, or else as uncertain. */
  isLost: boolean;
  packets: number;
  /** The finding that it went into, the flow's record of the hop, and the link that counts it, as lost or as uncertain. */
  blame?: { node: number; place: TroublePlace };
  hop: number;
  link?: { egress: number; to: number; isLost: boolean };
}

const keyOf = (flow: number, sequence: number): number => (flow / FLOW.words) * 2 ** 32 + (sequence >>> 0);

export function keepVerdict({ verdicts }: JoinState, flow: number, sequence: number, verdict: Verdict): void {
  if (verdicts.size < MAX_VERDICTS) verdicts.set(keyOf(flow, sequence), verdict);
}

export function expireVerdicts({ verdicts, now }: JoinState): void {
  for (const [key, { arrival }] of verdicts) {
    if (now - arrival < VERDICT_LIFE_MS) return;
    verdicts.delete(key);
  }
}

/** `ends` says that the packet's fate is known now. */
function withdrawBlame(
  { network, flows }: JoinState,
  ledger: Ledger,
  flow: number,
  verdict: Verdict,
  ends: boolean,
): void {
  const { blame, link, packets, arrival } = verdict;
  const nodeOf = (id: number): NetworkNode | undefined => network.node(flows.namespace(flow), id);
  if (blame) ledger.trouble(flow, nodeOf(blame.node), blame.place, -packets, arrival);
  verdict.blame = undefined;
  if (!link || !(link.isLost || ends)) return;
  verdict.link = undefined;
  const traffic = nodeOf(verdict.node)
    ?.ports.get(link.egress)
    ?.outward.find(({ to }) => to === link.to)?.traffic;
  if (!traffic) return;
  traffic.tally[link.isLost ? TALLY.withdrawn : TALLY.resolved] += packets;
  const spell = link.isLost ? traffic.spells.findLast(({ since }) => since <= arrival) : undefined;
  if (!spell) return;
  spell.count -= packets;
  spell.estimate -= packets * flows.weight(flow);
}

export interface LateEvent {
  node: NetworkNode;
  sequence: number;
  facts: number;
  reason: number;
  egress: number;
}

/** For an event whose packet is not waiting. False if it tells nothing new of one that has settled. */
export function revise(
  state: JoinState,
  ledger: Ledger,
  flow: number,
  { node, sequence, facts, reason, egress }: LateEvent,
): boolean {
  const { flows, verdicts, counts, now } = state;
  const key = keyOf(flow, sequence);
  let verdict = verdicts.get(key);
  // If it is older than its flow, that one was evicted and another has the record.
  if (verdict && verdict.arrival < flows.records.number(flow, FLOW.firstSeen)) verdict = undefined;
  const isDrop = (facts & FACT.drop) !== 0;
  const ends = isDrop || roleOf(facts) === ROLE.decap;
  if (!verdict) {
    // It had passed the last node, and so was taken for delivered.
    if (!isDrop || roleOf(facts) !== ROLE.decap) return false;
    flows.records.add(flow, FLOW.lost, segmentsOf(facts));
  } else {
    if (!isDrop && (hopLimitOf(facts) >= verdict.hopLimit || !(ends || verdict.isLost))) return false;
    withdrawBlame(state, ledger, flow, verdict, ends);
    const counted = verdict.isLost ? 'lost' : 'uncertain';
    flows.records.add(flow, FLOW[counted], -verdict.packets);
    const lastSeen = verdict.isLost ? undefined : state.network.node(node.namespace, verdict.node);
    if (lastSeen) lastSeen.uncertain = Math.max(0, lastSeen.uncertain - verdict.packets);
    ledger.hop(verdict.hop, counted, -verdict.packets);
    if (isDrop)
      for (const field of ['lost', 'dropped'] as const) ledger.hop(verdict.hop, field, verdict.packets);
    if (isDrop || !ends) flows.records.add(flow, isDrop ? FLOW.lost : FLOW.uncertain, verdict.packets);
    Object.assign(verdict, { isLost: false, hop: NONE });
    if (ends) verdicts.delete(key);
  }
  if (isDrop) ledger.drop(flow, node, reason, { kind: 'drop', egress }, segmentsOf(facts), now);
  if (ends) counts.revised++;
  return true;
}
