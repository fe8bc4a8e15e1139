import { ROLES } from '../../protocol/event';
import { describeReason } from '../diagnose/causes';
import { portName } from '../diagnose/names';
import { timeText } from '../diagnose/wording';
import { FLOW } from '../join/layouts';
import { JOURNEY, OUTCOMES, type RecentJourneys, VISIT } from '../join/recent';
import type { JoinState } from '../join/state';
import { TIMING } from '../model/reading';
import type { JourneyQuery } from '../options';
import { keyHash } from '../receive/rows';
import type { JourneyStop, PacketJourney } from '../types';
import { flowKey } from './key';
import { PageBuilder, type PagePart } from './page';
import { parseJourneyQuery } from './query';

function stopsOf(state: JoinState, recent: RecentJourneys, record: number): JourneyStop[] {
  const { journeys, visits } = recent;
  const namespace = state.flows.namespace(journeys.int(record, JOURNEY.flow));
  const measure = (plusOne: number): number | null => (plusOne === 0 ? null : (plusOne >>> 0) - 1);
  let start = Number.NaN;
  return Array.from({ length: journeys.int(record, JOURNEY.length) }, (_, index) => {
    const visit = recent.visitAt(journeys.number(record, JOURNEY.firstVisit) + index);
    const field = (name: keyof typeof VISIT): number => visits.int(visit, VISIT[name]);
    const time = visits.number(visit, VISIT.time);
    if (Number.isNaN(start)) start = time;
    const reason = state.reasons[field('reason')];
    const identity = state.network.agents.byExporter.get(
      state.network.node(namespace, field('node'))?.exporter ?? 0,
    )?.identity;
    const [ingress, egress] = [field('ingress'), field('egress')].map((key) => portName(identity, key));
    return {
      node: field('node') >>> 0,
      name: identity?.name ?? null,
      role: ROLES[field('role')] ?? null,
      hopLimit: field('hopLimit'),
      ingressId: ingress.id,
      egressId: egress.id,
      ingress: ingress.name,
      egress: egress.name,
      passed: field('passed'),
      dropped: field('dropped'),
      ...(field('dropped') > 0 && { reason, description: describeReason(reason) }),
      elapsedNs: time >= start ? time - start : null,
      elapsedAboveFloor: (field('timing') & TIMING.aboveFloor) !== 0,
      queueDepth: measure(field('queueDepth')),
      transitDelayNs: measure(field('transitDelay')),
      clockUnsynchronised: (field('timing') & TIMING.skewed) !== 0,
    };
  });
}

export function journeyPage(state: JoinState, query: JourneyQuery): PagePart<PacketJourney> {
  const { flows } = state;
  const { id, matches, outcomes, sequence, limit, cursor } = parseJourneyQuery(query);
  const only = id === undefined ? undefined : flows.byId(id);
  const page = new PageBuilder<[RecentJourneys, number]>(limit, cursor);
  for (const recent of [state.delivered, state.troubled]) {
    const { journeys } = recent;
    for (const record of recent) {
      const flow = journeys.int(record, JOURNEY.flow);
      const arrival = journeys.number(record, JOURNEY.arrival);
      // If it is older than its flow, that one was evicted and another has the record.
      if (arrival < flows.records.number(flow, FLOW.firstSeen) || flow !== (only ?? flow)) continue;
      if (!outcomes.includes(OUTCOMES[journeys.int(record, JOURNEY.outcome)])) continue;
      if (sequence !== undefined && sequence !== journeys.int(record, JOURNEY.sequence) >>> 0) continue;
      if (!matches(state, flow)) continue;
      // The top of the hash keeps the numbers of different partitions apart.
      const partition = keyHash(flows.records.ints, flow + FLOW.key) >>> 24;
      page.offer(arrival, journeys.number(record, JOURNEY.number) * 256 + partition, [recent, record]);
    }
  }
  return page.finish(([recent, record]) => ({
    flow: flowKey(flows, recent.journeys.int(record, JOURNEY.flow)),
    sequence: recent.journeys.int(record, JOURNEY.sequence) >>> 0,
    segments: recent.journeys.int(record, JOURNEY.segments),
    time: timeText(recent.journeys.number(record, JOURNEY.arrival)),
    outcome: OUTCOMES[recent.journeys.int(record, JOURNEY.outcome)],
    stops: stopsOf(state, recent, record),
  }));
}
