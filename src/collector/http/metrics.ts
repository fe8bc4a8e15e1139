import { Counter, Gauge, type Metric, Registry } from 'prom-client';
import { bucketOf } from '../join/histogram';
import { TALLY } from '../join/network';
import type { LinkPart, NetworkPart } from '../report/network';
import type { CollectorStatus } from '../types';

/** In nanoseconds, from 4 µs to 4 s. Each is an edge of the collector's own buckets, so the counts are exact. */
const DELAY_BOUNDS = Array.from({ length: 11 }, (_, index) => 4096 * 4 ** index);

type Sample = [labels: Record<string, string | number>, value: number];

const hopLabels = ({ namespace, from, to }: LinkPart) => ({ ioam_namespace: namespace, from, to });

/** prom-client's own histogram can only be fed one sample at a time. */
function delayHistogram(links: readonly LinkPart[]): Metric {
  const name = 'ioamctl_hop_delay_seconds';
  const values = links.flatMap((link) => {
    const labels = hopLabels(link);
    const below = (bucket?: number): number =>
      link.tally
        .subarray(TALLY.buckets)
        .subarray(0, bucket)
        .reduce((sum, count) => sum + count, 0);
    return [
      ...DELAY_BOUNDS.map((bound) => ({
        metricName: `${name}_bucket`,
        labels: { ...labels, le: bound / 1e9 },
        value: below(bucketOf(bound)),
      })),
      { metricName: `${name}_bucket`, labels: { ...labels, le: '+Inf' }, value: below() },
      { metricName: `${name}_sum`, labels, value: link.tally[TALLY.delaySum] / 1e9 },
      { metricName: `${name}_count`, labels, value: below() },
    ];
  });
  const help = 'From one node receiving a packet to the next receiving it.';
  return { name, get: async () => ({ name, help, type: 'histogram', values }) } as unknown as Metric;
}

/** Labels name only nodes, hops and drop reasons, all of which are limited; never flows. */
export function registryOf(network: NetworkPart, status: CollectorStatus): Registry {
  const registry = new Registry();
  const add = (name: string, help: string, samples: Sample[]): void => {
    const labelNames = Object.keys(samples[0]?.[0] ?? {});
    const options = { name: `ioamctl_${name}`, help, labelNames, registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    // Without labels, prom-client would invent a sample of zero.
    if (samples.length === 0) registry.removeSingleMetric(options.name);
    for (const [labels, value] of samples) metric.inc(labels, value);
  };

  const links = [...network.links.values()];
  const byHop = (index: number): Sample[] => links.map((link) => [hopLabels(link), link.tally[index]]);
  add('hop_packets_total', 'Marked packets that "from" sent towards "to".', byHop(TALLY.packets));
  add('hop_lost_packets_total', 'Those that never passed "to".', byHop(TALLY.lost));
  add('hop_uncertain_packets_total', 'Those that may or may not have been lost.', byHop(TALLY.uncertain));
  registry.registerMetric(delayHistogram(links));

  const nodes = [...network.nodes.values()].map((node) => ({
    node,
    labels: { ioam_namespace: node.namespace, node: node.id },
  }));
  add(
    'node_reported_events_total',
    'Events received from the node.',
    nodes.map(({ node, labels }) => [labels, node.events]),
  );
  add(
    'node_missing_events_total',
    'Events that never came, for packets that were seen further on.',
    nodes.map(({ node, labels }) => [labels, node.missingEvents.count]),
  );
  add(
    'node_dropped_packets_total',
    "Marked packets that the node's kernel dropped.",
    nodes.flatMap(({ node, labels }) =>
      [...node.drops].map(([reason, { count }]): Sample => [{ ...labels, reason }, count]),
    ),
  );
  add(
    'node_clock_unsynchronised',
    "1 while the node's clock disagrees with a neighbour's.",
    nodes.map(({ node, labels }) => [labels, Number(node.skewed)]),
  );

  add('collector_flows', 'Flows in the table.', [[{}, status.flows]]);
  add('collector_pending_events', 'Events that wait for the rest of their packet.', [
    [{}, status.pendingEvents],
  ]);
  for (const group of ['received', 'joined'] as const) {
    for (const [key, count] of Object.entries(status[group])) {
      const name = key.replace(/[A-Z]/g, (letter) => `_${letter.toLowerCase()}`);
      add(`collector_${group}_${name}_total`, `${group}.${key} of /api/v1/status.`, [[{}, count]]);
    }
  }
  return registry;
}
