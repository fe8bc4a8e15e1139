/** Turns the state that the first release saved into today's. */
import { ONES_16 } from '../../protocol/event';
import { NEVER } from '../model/agents';
import { Network, type NetworkNode } from '../model/network';
import { UNKNOWN_PORT } from '../model/ports';
import { TIMING } from '../model/reading';
import { newTraffic, TALLY } from '../model/traffic';
import { addTrouble, type TroublePlace } from '../model/troubles';
import { ROLE, ROW, tagOf } from '../receive/rows';
import { DELAYS } from './histogram';
import { EVENT, FLOW, HOP, MAX_PATH_NODES, PATH, SHAPE } from './layouts';
import { JOURNEY, type SavedJourneys, VISIT } from './recent';
import { INT, layout, NUMBER, type SavedSlab } from './slab';
import type { SavedState } from './state';

type Sizes = Record<string, number>;

/** The records' fields in order. Those with no name of today's are read here, or left behind. */
const FIRST = {
  flow: {
    ...{ next: INT, epoch: INT, key: ROW.keyWords, scout: INT, scoutWorth: INT, settledSequence: INT },
    ...{ settledTime: NUMBER, lastSeen: NUMBER, packets: NUMBER, paths: INT, currentPath: INT, hops: INT },
    ...{ historyStep: INT, keptDelivered: INT, keptTroubled: INT, frontSequence: INT, frontEnds: INT },
    ...{ frontStart: NUMBER, frontEnd: NUMBER, timing: INT, drops: INT, firstSeen: NUMBER, lost: NUMBER },
    ...{ uncertain: NUMBER, reordered: NUMBER, duplicates: NUMBER, missingEvents: NUMBER },
    ...{ pathChanges: NUMBER, lastPathChange: NUMBER, delays: DELAYS.words },
  },
  path: {
    ...{
      next: INT,
      length: INT,
      packets: NUMBER,
      lastSeen: NUMBER,
      hosts: INT,
      firstRole: INT,
      lastRole: INT,
    },
    nodes: 2 * MAX_PATH_NODES,
  },
  hop: {
    ...{ next: INT, from: INT, to: INT, silentNodes: INT, timing: INT },
    ...{ packets: NUMBER, lost: NUMBER, uncertain: NUMBER, delays: DELAYS.words },
  },
  event: {
    ...{ flow: INT, sequence: INT, sibling: INT, collision: INT, events: INT, node: INT, time: NUMBER },
    ...{ facts: INT, interfaces: INT, arrival: INT, marks: INT, start: NUMBER, ends: INT },
  },
  visit: {
    ...{ node: INT, hopLimit: INT, role: INT, interfaces: INT, passed: INT, dropped: INT, reason: INT },
    ...{ timing: INT, time: NUMBER },
  },
};
const FIRST_TALLY = { packets: 0, lost: 1, unexplained: 2, uncertain: 3, delaySum: 4 };

interface Incidents {
  count: number;
  at: number;
}

interface FirstLink {
  silentNodes: number;
  lastSeen: number;
  unexplainedAt: number;
  tally: Float64Array;
  earlier: [Float64Array, Float64Array];
}

interface FirstNode
  extends Pick<
    NetworkNode,
    'namespace' | 'id' | 'exporter' | 'events' | 'lastSeen' | 'newestEvent' | 'failedAt'
  > {
  missingEvents: Incidents;
  uncertain: Incidents;
  drops: Map<number, Incidents>;
  links: Map<number, FirstLink>;
}

export interface FirstState extends Omit<SavedState, 'network'> {
  network: {
    namespaces: Map<number, Map<number, FirstNode>>;
    exporters: Map<number, { heardAt: number; countedAt: number; failedAt: number }>;
    step: number;
  };
}

/** Copies the fields that both layouts have. `mend` then gets each record in both forms. */
function relay<Name extends string>(
  ints: Int32Array,
  sizes: Record<Name, number>,
  today: Sizes,
  mend: (record: Int32Array, first: (field: Name) => number) => void,
): Int32Array {
  const first = layout(sizes);
  const copy = new Int32Array((ints.length / first.words) * today.words);
  const shared = (Object.keys(sizes) as Name[]).filter((name) => name in today);
  for (let from = 0, to = 0; from < ints.length; from += first.words, to += today.words) {
    for (const name of shared)
      copy.set(ints.subarray(from + first[name], from + first[name] + sizes[name]), to + today[name]);
    mend(copy.subarray(to, to + today.words), (field) => ints[from + first[field]]);
  }
  return copy;
}

/** A record is its offset, which grows with its size. */
const mover = (sizes: Sizes, today: Sizes): ((record: number) => number) => {
  const { words } = layout(sizes);
  return (record) => (record / words) * today.words;
};
const [moveFlow, movePath, moveHop] = [
  mover(FIRST.flow, FLOW),
  mover(FIRST.path, PATH),
  mover(FIRST.hop, HOP),
];

function upgradeFlows({ records, paths, hops, ...rest }: SavedState['flows']): SavedState['flows'] {
  const slab = ({ free }: SavedSlab, move: (record: number) => number, ints: Int32Array): SavedSlab => ({
    ints,
    free: move(free),
  });
  const one = new Int32Array(Float32Array.of(1).buffer)[0];
  return {
    ...rest,
    records: slab(
      records,
      moveFlow,
      relay(records.ints, FIRST.flow, FLOW, (flow) => {
        flow[FLOW.weight] = one;
        for (const field of [FLOW.paths, FLOW.currentPath]) flow[field] = movePath(flow[field]);
        flow[FLOW.hops] = moveHop(flow[FLOW.hops]);
      }),
    ),
    paths: slab(
      paths,
      movePath,
      relay(paths.ints, FIRST.path, PATH, (path, first) => {
        path[PATH.next] = movePath(path[PATH.next]);
        const depth = path[PATH.nodes + 2 * path[PATH.length] - 1] >> 16;
        const isWhole =
          first('firstRole') === ROLE.encap && first('lastRole') === ROLE.decap && depth < path[PATH.length];
        path[PATH.shape] = isWhole ? SHAPE.whole : 0;
        for (let node = 0; node < path[PATH.length]; node++) path[PATH.nodes + 2 * node + 1] &= ONES_16;
      }),
    ),
    hops: slab(
      hops,
      moveHop,
      relay(hops.ints, FIRST.hop, HOP, (hop) => {
        hop[HOP.next] = moveHop(hop[HOP.next]);
      }),
    ),
  };
}

function upgradeJourneys({ journeys, visits, ...counts }: SavedJourneys): SavedJourneys {
  return {
    ...counts,
    journeys: journeys.map((word, at) => (at % JOURNEY.words === JOURNEY.flow ? moveFlow(word) : word)),
    visits: relay(visits, FIRST.visit, VISIT, (visit, first) => {
      visit[VISIT.ingress] = first('interfaces') >>> 16;
      visit[VISIT.egress] = first('interfaces') & ONES_16;
      if (first('timing') & TIMING.skewed) visit.fill(-1, VISIT.time, VISIT.time + NUMBER);
    }),
  };
}

function upgradeTally(first: Float64Array, into: Float64Array): void {
  into[TALLY.packets] = into[TALLY.estimatedPackets] = first[FIRST_TALLY.packets];
  into[TALLY.lost] = into[TALLY.estimatedLost] = first[FIRST_TALLY.lost];
  into[TALLY.uncertain] = first[FIRST_TALLY.uncertain];
  into.set(first.subarray(FIRST_TALLY.delaySum), TALLY.delaySum);
}

/** Its links were between nodes, so what they carried stays under a port that is not known. */
function upgradeNode(
  network: Network,
  { missingEvents, uncertain, drops, links, ...first }: FirstNode,
  reasons: string[],
): void {
  const { namespace, id, exporter, events, lastSeen, newestEvent, failedAt } = first;
  const node = network.ensureNode(namespace, id);
  if (!node) return;
  Object.assign(node, {
    exporter,
    events,
    lastSeen,
    newestEvent,
    failedAt,
    missingEvents: missingEvents.count,
    uncertain: uncertain.count,
  });
  const trouble = (place: TroublePlace, { count, at }: Incidents): boolean =>
    addTrouble(node, place, count, 1, at);
  trouble({ kind: 'missing' }, missingEvents);
  trouble({ kind: 'uncertain' }, uncertain);
  for (const [code, incidents] of drops) trouble({ kind: 'drop', reason: reasons[code] }, incidents);
  for (const [to, { silentNodes, lastSeen, unexplainedAt, tally, earlier }] of links) {
    const far = network.ensureNode(namespace, to);
    const link = far && network.ensureLink(node, UNKNOWN_PORT, far, UNKNOWN_PORT, silentNodes, lastSeen);
    if (!link) continue;
    link.traffic = { ...newTraffic(), lastSeen };
    upgradeTally(tally, link.traffic.tally);
    for (const step of [0, 1]) upgradeTally(earlier[step], link.traffic.earlier[step]);
    trouble({ kind: 'vanished', others: [to] }, { count: tally[FIRST_TALLY.unexplained], at: unexplainedAt });
  }
}

export function upgradeState(first: FirstState): SavedState {
  const { now, counts, reasons } = first;
  const flows = upgradeFlows(first.flows);
  const network = new Network();
  for (const nodes of first.network.namespaces.values())
    for (const node of nodes.values()) upgradeNode(network, node, reasons);
  for (const [exporter, agent] of first.network.exporters)
    network.agents.byExporter.set(exporter, { ...agent, resumedAt: NEVER });
  const ints = relay(first.pending.ints, FIRST.event, EVENT, (event, field) => {
    event[EVENT.flow] = moveFlow(event[EVENT.flow]);
    event[EVENT.tag] = tagOf(flows.records.ints, event[EVENT.flow] + FLOW.key);
    event[EVENT.ingress] = field('interfaces') >>> 16;
    event[EVENT.egress] = field('interfaces') & ONES_16;
  });
  return {
    now,
    counts: { ...counts, revised: 0 },
    reasons,
    flows,
    pending: { first: first.pending.first, ints },
    network: { ...network.save(), step: first.network.step },
    delivered: upgradeJourneys(first.delivered),
    troubled: upgradeJourneys(first.troubled),
  };
}
