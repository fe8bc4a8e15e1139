import { Counter, Gauge, type Metric, Registry } from 'prom-client';
import { type Names, namesOf } from '../../diagnose/names';
import type { LinkPart, NetworkPart } from '../../diagnose/picture';
import { bucketOf } from '../../join/histogram';
import { TALLY } from '../../model/traffic';
import type { CollectorStatus, PortName, TopologyNode } from '../../types';
import { hopKey, sumLinks, topologyOf, type UsedLink, usedLinks } from '../topology';

/** In nanoseconds, from 4 µs to 4 s. Each is an edge of the collector's own buckets, so the counts are exact. */
const DELAY_BOUNDS = Array.from({ length: 11 }, (_, index) => 4096 * 4 ** index);

type Labels = Record<string, string | number>;
type Sample = [labels: Labels, value: number];
type Add = (name: string, help: string, samples: Sample[]) => void;

const hopLabels = ({ namespace, from, to }: LinkPart): Labels => ({ ioam_namespace: namespace, from, to });
const portLabel = ({ id, name }: PortName): string => name ?? String(id ?? '');

function linkLabels(link: LinkPart, names: Names): Labels {
  const [egress, ingress] = [names.port(link.from, link.egress), names.port(link.to, link.ingress)].map(
    portLabel,
  );
  return { ...hopLabels(link), egress, ingress };
}

/** prom-client's own histogram can only be fed one sample at a time. */
function delayHistogram(
  name: string,
  links: readonly UsedLink[],
  labelsOf: (link: UsedLink) => Labels,
): Metric {
  const values = links.flatMap((link) => {
    const labels = labelsOf(link);
    const { tally } = link.traffic;
    const below = (bucket?: number): number =>
      tally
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
      { metricName: `${name}_sum`, labels, value: tally[TALLY.delaySum] / 1e9 },
      { metricName: `${name}_count`, labels, value: below() },
    ];
  });
  const help = 'From one node receiving a packet to the next receiving it.';
  return { name, get: async () => ({ name, help, type: 'histogram', values }) } as unknown as Metric;
}

/** The same for each pair of nodes, as `hop`, and for each physical link. */
function addLinks(network: NetworkPart, registry: Registry, add: Add): void {
  const namesIn = namesOf(network);
  const byLink = (link: LinkPart): Labels => linkLabels(link, namesIn(link.namespace));
  const used = usedLinks(network.links.values());
  for (const [subject, links, labelsOf] of [
    ['hop', sumLinks(used, hopKey), hopLabels],
    ['link', sumLinks(used, (link) => JSON.stringify(byLink(link))), byLink],
  ] as const) {
    const count = (name: string, help: string, index: number): void =>
      add(
        `${subject}_${name}_total`,
        help,
        links.map((link) => [labelsOf(link), link.traffic.tally[index]]),
      );
    count('packets', 'Marked packets that "from" sent towards "to".', TALLY.packets);
    count('lost_packets', 'Those that were lost between the two.', TALLY.lost);
    count('found_packets', 'Of the lost, those that a late event has accounted for.', TALLY.withdrawn);
    count('uncertain_packets', 'Those that may or may not have been lost.', TALLY.uncertain);
    count('estimated_packets', 'The packets that the marked ones stand for.', TALLY.estimatedPackets);
    count('estimated_lost_packets', 'The packets that the lost ones stand for.', TALLY.estimatedLost);
    registry.registerMetric(delayHistogram(`ioamctl_${subject}_delay_seconds`, links, labelsOf));
  }
}

function addNodes(nodes: readonly TopologyNode[], add: Add): void {
  const each = (
    name: string,
    help: string,
    samplesOf: (node: TopologyNode) => Sample[] | number | undefined,
  ): void =>
    add(
      `node_${name}`,
      help,
      nodes.flatMap((node) => {
        const own = samplesOf(node) ?? [];
        const samples: Sample[] = typeof own === 'number' ? [[{}, own]] : own;
        return samples.map(
          ([labels, value]): Sample => [{ ioam_namespace: node.namespace, node: node.id, ...labels }, value],
        );
      }),
    );
  const seconds = (nanoseconds?: number): number | undefined =>
    nanoseconds === undefined ? undefined : nanoseconds / 1e9;
  each('info', "Always 1, with the node's name.", ({ name }) => [[{ name: name ?? '' }, 1]]);
  each('reported_events_total', 'Events received from the node.', ({ events }) => events);
  each(
    'missing_events_total',
    'Events that never came, for packets that were seen further on.',
    (node) => node.missingEvents,
  );
  each('dropped_packets_total', "Marked packets that the node's kernel dropped.", ({ drops }) =>
    drops.map(({ reason, packets }) => [{ reason }, packets]),
  );
  each('estimated_dropped_packets_total', 'The packets that those stand for.', ({ drops }) =>
    drops.map(({ reason, estimatedPackets }) => [{ reason }, estimatedPackets]),
  );
  each('clock_unsynchronised', "1 while the node's clock is known to differ from the others.", (node) =>
    Number(node.clockUnsynchronised),
  );
  each(
    'clock_offset_seconds',
    "How far the node's clock is ahead of those that most nodes agree on.",
    ({ clock }) => seconds(clock?.offsetNs),
  );
  each('clock_error_seconds', 'The most that the offset can be wrong by.', ({ clock }) =>
    seconds(clock?.errorNs),
  );
  each('median_transit_delay_seconds', 'From its ingress hook to its egress hook.', (node) =>
    seconds(node.transitDelayNs?.p50),
  );
  each('max_queue_depth_packets', 'The deepest that a marked packet has found the queue.', ({ queues }) =>
    queues.map((queue) => [{ egress: portLabel(queue) }, queue.max]),
  );
}

/** Labels name only nodes, interfaces and drop reasons, all of which are limited; never flows. */
export function registryOf(network: NetworkPart, status: CollectorStatus): Registry {
  const registry = new Registry();
  const add: Add = (name, help, samples) => {
    const labelNames = Object.keys(samples[0]?.[0] ?? {});
    const options = { name: `ioamctl_${name}`, help, labelNames, registers: [registry] };
    const metric = name.endsWith('_total') ? new Counter(options) : new Gauge(options);
    // Without labels, prom-client would invent a sample of zero.
    if (samples.length === 0) registry.removeSingleMetric(options.name);
    for (const [labels, value] of samples) metric.inc(labels, value);
  };
  addLinks(network, registry, add);
  addNodes(topologyOf(network).nodes, add);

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
