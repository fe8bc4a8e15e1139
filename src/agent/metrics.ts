import { Counter, Gauge, Registry } from 'prom-client';
import type { DestinationStatus } from '../ipfix/export/target';
import type { Stats } from '../node/stats';
import { EVENT_KINDS, ROLES } from '../protocol/event';
import type { AgentStatus } from './options';
import type { SuspensionCounts } from './suspension-watch';
import type { Tally } from './tally';

export interface Readings {
  stats: Stats;
  status: AgentStatus;
  tally: Tally;
  suspensions: SuspensionCounts;
}

type Sample = readonly [labels: Record<string, string>, value: number];

function snakeCase(name: string): string {
  return name.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
}

function samples(label: string, counts: object): Sample[] {
  return Object.entries(counts).map(([name, count]) => [{ [label]: snakeCase(name) }, count]);
}

/** Name, help and values. A name that ends in `_total` is a counter. No label comes from a packet. */
function metricsOf({ stats, status, tally, suspensions }: Readings): [string, string, number | Sample[]][] {
  const { events } = stats;
  const each = (value: (destination: DestinationStatus) => number): Sample[] =>
    status.destinations.map((destination) => [
      { destination: destination.name, ...(destination.summaries && { records: 'summaries' }) },
      value(destination),
    ]);
  const ofSummaries = (key: 'flows' | 'leftOut'): number | Sample[] => status.summaries?.[key] ?? [];
  const { user, system } = process.cpuUsage();
  return [
    ['ioamctl_events_emitted_total', 'Events that entered the ring.', events.emitted],
    ['ioamctl_events_lost_total', 'Events that found the ring full.', events.lost],
    ['ioamctl_events_rate_limited_total', 'Events that the rate limit held back.', events.rateLimited],
    ['ioamctl_events_exported_total', 'Events sent to at least one destination.', events.exported],
    ['ioamctl_events_dropped_total', 'Events that left the ring and reached no destination.', events.dropped],
    ['ioamctl_events_waiting', 'Events in the ring or in a queue.', events.waiting],
    ['ioamctl_packets_total', 'Packets, by what the node did with them.', samples('action', stats.packets)],
    ['ioamctl_packets_skipped_total', 'Packets left unmarked, by reason.', samples('reason', stats.skipped)],
    [
      'ioamctl_suspensions',
      'Destinations and tunnels for which marking is suspended, by cause.',
      samples('cause', suspensions.byCause),
    ],
    [
      'ioamctl_agent_tunnel_ends',
      "Tunnels' ends, by what probing them showed.",
      samples('state', suspensions.tunnelEnds),
    ],
    [
      'ioamctl_agent_events_total',
      'Events that this agent read.',
      EVENT_KINDS.flatMap((kind) => ROLES.map((role): Sample => [{ kind, role }, tally.count(kind, role)])),
    ],
    [
      'ioamctl_agent_packet_drops_total',
      'Marked packets that the kernel dropped, by its reason.',
      [...tally.drops].map(([reason, count]) => [{ reason }, count]),
    ],
    ['ioamctl_agent_summarized_flows', 'Flows in the table of summaries.', ofSummaries('flows')],
    [
      'ioamctl_agent_left_out_events_total',
      'Events of flows that found that table full.',
      ofSummaries('leftOut'),
    ],
    ['ioamctl_agent_reloads_total', 'Reloads, by result.', samples('result', status.reloads)],
    ['ioamctl_agent_observation_domain', 'The observation domain of the exports.', status.observationDomain],
    [
      'ioamctl_destination_up',
      'Whether the destination is reachable.',
      each(({ state }) => Number(state === 'up')),
    ],
    ['ioamctl_destination_sent_events_total', 'Events sent to the destination.', each(({ sent }) => sent)],
    ['ioamctl_destination_dropped_events_total', 'Events that it never got.', each(({ dropped }) => dropped)],
    ['ioamctl_destination_queued_events', 'Events that wait for it.', each(({ queued }) => queued)],
    ['ioamctl_destination_messages_total', 'IPFIX messages sent to it.', each(({ messages }) => messages)],
    ['ioamctl_destination_bytes_total', 'Bytes of those messages.', each(({ bytes }) => bytes)],
    ['process_cpu_seconds_total', 'User and system CPU time.', (user + system) / 1e6],
    ['process_resident_memory_bytes', 'Resident memory.', process.memoryUsage.rss()],
    ['process_start_time_seconds', 'When the process started, since 1970.', performance.timeOrigin / 1000],
  ];
}

/** The counts live elsewhere, so each scrape gets a registry of its own. */
export function registryOf(readings: Readings): Registry {
  const registry = new Registry();
  for (const [name, help, values] of metricsOf(readings)) {
    const list: Sample[] = typeof values === 'number' ? [[{}, values]] : values;
    if (list.length === 0) continue;
    const Metric = name.endsWith('_total') ? Counter : Gauge;
    const labelNames = [...new Set(list.flatMap(([labels]) => Object.keys(labels)))];
    const metric = new Metric({ name, help, labelNames, registers: [registry] });
    for (const [labels, value] of list) metric.inc(labels, value);
  }
  return registry;
}
