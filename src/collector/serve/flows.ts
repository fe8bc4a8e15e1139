import { describeReason } from '../diagnose/causes';
import { timeText } from '../diagnose/wording';
import type { FlowTable } from '../join/flows';
import { DELAYS, delayPercentile, maxDelay } from '../join/histogram';
import { HISTORY_STEP_MS, HISTORY_STEPS, STEP, stepAt } from '../join/history';
import { DROP, FLOW, HOP, PATH, SHAPE } from '../join/layouts';
import { nodeAt } from '../join/paths';
import { NONE, type Records } from '../join/slab';
import type { JoinState } from '../join/state';
import { TIMING } from '../model/reading';
import type { FlowQuery } from '../options';
import { keyHash } from '../receive/rows';
import type { CollectedFlow, FlowDetail, FlowHop, FlowStep } from '../types';
import { flowKey } from './key';
import { PageBuilder, type PagePart } from './page';
import { parseFlowQuery } from './query';

type Timing = Pick<CollectedFlow, 'delayNs' | 'delayAboveFloor' | 'clocksUnsynchronised'>;

function timingOf(records: Records, at: number, timing: number): Timing {
  const p50 = delayPercentile(records, at, 0.5);
  const p99 = delayPercentile(records, at, 0.99);
  return {
    delayNs:
      p50 === undefined
        ? null
        : { min: records.number(at, DELAYS.min), p50, p99: p99 ?? p50, max: maxDelay(records, at) },
    delayAboveFloor: (timing & TIMING.aboveFloor) !== 0,
    clocksUnsynchronised: (timing & TIMING.skewed) !== 0,
  };
}

function hopView({ hops }: FlowTable, hop: number): FlowHop {
  return {
    from: hops.int(hop, HOP.from) >>> 0,
    to: hops.int(hop, HOP.to) >>> 0,
    packets: hops.number(hop, HOP.packets),
    lost: hops.number(hop, HOP.lost),
    dropped: hops.number(hop, HOP.dropped),
    uncertain: hops.number(hop, HOP.uncertain),
    silentNodes: hops.int(hop, HOP.silentNodes),
    ...timingOf(hops, hop + HOP.delays, hops.int(hop, HOP.timing)),
  };
}

function flowView(state: JoinState, flow: number): CollectedFlow {
  const { records, paths, hops, drops } = state.flows;
  const count = (name: keyof typeof FLOW): number => records.number(flow, FLOW[name]);
  const taken = paths
    .list(records.int(flow, FLOW.paths))
    .map((path) => ({
      nodes: Array.from({ length: paths.int(path, PATH.length) }, (_, at) => nodeAt(paths, path, at) >>> 0),
      packets: paths.number(path, PATH.packets),
      ...(paths.int(path, PATH.shape) & SHAPE.unordered ? { orderUnknown: true as const } : {}),
    }))
    .filter(({ packets }) => packets > 0)
    .sort((a, b) => b.packets - a.packets);
  // Of a flow that is sampled whole, every packet is marked.
  const estimate = (packets: number): number =>
    Math.round(packets * Math.max(1, records.floats[flow + FLOW.weight]));
  return {
    ...flowKey(state.flows, flow),
    packets: count('packets'),
    lost: count('lost'),
    uncertain: count('uncertain'),
    estimatedPackets: estimate(count('packets')),
    estimatedLost: estimate(count('lost')),
    probes: count('probes'),
    reordered: count('reordered'),
    duplicates: count('duplicates'),
    missingEvents: count('missingEvents'),
    ...timingOf(records, flow + FLOW.delays, records.int(flow, FLOW.timing)),
    paths: taken,
    pathChanges: count('pathChanges'),
    lastPathChange: count('pathChanges') > 0 ? timeText(count('lastPathChange')) : null,
    hops: hops.list(records.int(flow, FLOW.hops)).map((hop) => hopView(state.flows, hop)),
    drops: drops.list(records.int(flow, FLOW.drops)).map((drop) => {
      const reason = state.reasons[drops.int(drop, DROP.reason)];
      return {
        node: drops.int(drop, DROP.node) >>> 0,
        reason,
        description: describeReason(reason),
        packets: drops.number(drop, DROP.packets),
        estimatedPackets: estimate(drops.number(drop, DROP.packets)),
      };
    }),
    firstSeen: timeText(count('firstSeen')),
    lastSeen: timeText(count('lastSeen')),
  };
}

export function flowPage(state: JoinState, query: FlowQuery): PagePart<CollectedFlow> {
  const { flows } = state;
  const { id, matches, sort, limit, cursor } = parseFlowQuery(query);
  const page = new PageBuilder<number>(limit, cursor);
  for (const flow of id === undefined ? flows : [flows.byId(id)]) {
    if (flow === NONE || flows.isUnconfirmedTunnel(flow) || !matches(state, flow)) continue;
    const value =
      sort === 'delay'
        ? (delayPercentile(flows.records, flow + FLOW.delays, 0.5) ?? 0)
        : flows.records.number(flow, FLOW[sort]);
    const hash = keyHash(flows.records.ints, flow + FLOW.key) >>> 0;
    page.offer(Math.round(value), hash * 2 ** 20 + (flows.fingerprint(flow) >>> 12), flow);
  }
  return page.finish((flow) => flowView(state, flow));
}

export function flowDetail(state: JoinState, id: string): FlowDetail | null {
  const { flows } = state;
  const flow = flows.byId(id);
  if (flow === NONE) return null;
  const view = flowView(state, flow);
  const { floats } = flows.histories;
  const newest = flows.records.int(flow, FLOW.historyStep);
  const first = Math.floor(flows.records.number(flow, FLOW.firstSeen) / HISTORY_STEP_MS);
  const history: FlowStep[] = [];
  for (let step = Math.max(first, newest - HISTORY_STEPS + 1); step <= newest; step++) {
    const at = stepAt(flows, flow, step);
    const timed = floats[at + STEP.timed] > 0;
    history.push({
      time: timeText(step * HISTORY_STEP_MS),
      packets: floats[at + STEP.packets],
      lost: floats[at + STEP.lost],
      meanDelayNs: timed ? Math.round(floats[at + STEP.meanDelay]) : null,
      maxDelayNs: timed ? Math.round(floats[at + STEP.maxDelay]) : null,
    });
  }
  return { ...view, history };
}
