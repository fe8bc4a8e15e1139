import { once } from 'node:events';
import { socketText } from '../collector/diagnose/wording';
import type { DecodedEvent } from '../decode/event';
import type { NodeData, PacketSummary } from '../protocol/event';
import type { EventFilter } from '../protocol/filter';
import { hex, parseInteger, protocolName, toJson } from '../protocol/values';
import { valueOption } from './command';
import { styled } from './output';

function filterOption(describe: string): ReturnType<typeof valueOption> & { array: true; group: string } {
  return {
    ...valueOption(describe),
    array: true,
    group: 'Filters (one repeated means "or", different ones "and"):',
  };
}

/** The options of the commands that print events. */
export const eventOptions = {
  json: { type: 'boolean', describe: 'Print JSON, one event a line' },
  count: { ...valueOption('End after this many events'), alias: 'c' },
  namespace: { ...filterOption('IOAM namespace'), alias: 'ns' },
  address: filterOption('Source or destination address or prefix'),
  src: filterOption('Source address or prefix'),
  dst: filterOption('Destination address or prefix'),
  protocol: filterOption('tcp, udp, icmp, icmpv6, sctp or a number'),
  port: filterOption('Source or destination port'),
  sport: filterOption('Source port'),
  dport: filterOption('Destination port'),
  flow: { ...filterOption('Flow ID'), alias: 'flow-id' },
  role: filterOption('encap, transit or decap'),
  kind: filterOption('dex, drop or trace'),
} as const;

export function filterOf(args: { [Key in keyof EventFilter]?: string[] }): EventFilter {
  const { namespace, address, src, dst, protocol, port, sport, dport, flow, role, kind } = args;
  return { namespace, address, src, dst, protocol, port, sport, dport, flow, role, kind } as EventFilter;
}

export function parseCount(count: string | undefined): number {
  return count === undefined
    ? Number.POSITIVE_INFINITY
    : parseInteger(count, '--count', 1, Number.MAX_SAFE_INTEGER);
}

type Fields = NodeData &
  Pick<DecodedEvent['e2e'] & {}, 'sequence' | 'sequenceWide'> &
  Partial<DecodedEvent['pot']>;

const LABELS: Record<keyof Fields, string> = {
  hopLimit: 'hlim',
  nodeId: 'node',
  ingressId: 'in',
  egressId: 'out',
  timestampSeconds: 'sec',
  timestampFraction: 'frac',
  transitDelay: 'delay-ns',
  namespaceData: 'data',
  queueDepth: 'queue',
  nodeIdWide: 'node-wide',
  ingressIdWide: 'in-wide',
  egressIdWide: 'out-wide',
  namespaceDataWide: 'data-wide',
  bufferOccupancy: 'buffer',
  snapshot: 'snapshot',
  sequence: 'seq',
  sequenceWide: 'seq-wide',
  type: 'type',
  packetId: 'packet-id',
  cumulative: 'cumulative',
};

function valueText(value: Fields[keyof Fields]): string {
  if (value === null || value === undefined) return '-';
  if (typeof value === 'object') return `${value.schemaId}:${value.data}`;
  return typeof value === 'bigint' ? hex(value) : String(value);
}

function dataText(data: Fields, omitted: readonly string[] = []): string {
  return Object.entries(data)
    .filter(([key]) => !omitted.includes(key))
    .map(([key, value]) => `${LABELS[key as keyof Fields]} ${valueText(value)}`)
    .join(' ');
}

const ROLE_STYLES = { encap: 'green', transit: 'dim', decap: 'cyan' } as const;

function headline({ kind, role, reason }: DecodedEvent): string {
  if (kind === 'drop') return styled('red', `drop ${reason}`);
  return role ? styled(ROLE_STYLES[role], (kind === 'dex' ? role : kind).padEnd(7)) : kind.padEnd(7);
}

function packetText({ protocol, src, srcPort, dst, dstPort, length }: PacketSummary): string {
  return `${protocolName(protocol)} ${socketText(src, srcPort)} > ${socketText(dst, dstPort)} length ${length}`;
}

function eventLine(event: DecodedEvent): string {
  const line = [
    `${event.time?.slice(11, -1) ?? '-'} ${headline(event)} ns ${event.namespace}`,
    event.flowId !== undefined && `flow ${event.flowId}`,
    event.sequence !== undefined && `seq ${event.sequence}`,
    event.packet && packetText(event.packet),
    event.segments > 1 && `segments ${event.segments}`,
    // The line starts with the time already.
    dataText(event.data, event.time ? ['timestampSeconds', 'timestampFraction'] : []),
    // A captured option has no data to show what was asked for.
    event.frame && event.traceType && `trace-type ${event.traceType}`,
    event.trace?.type,
    event.trace?.overflow && 'overflow',
    dataText(event.e2e ?? event.pot ?? {}),
  ];
  return [
    line.filter(Boolean).join(' '),
    ...(event.hops ?? []).map((hop, index) => `    hop ${index + 1}: ${dataText(hop)}`),
  ].join('\n');
}

const FLUSH_CHARACTERS = 32_768;

/** Prints up to `count` items, many to a write, and waits while the reader of standard output is behind. */
export async function printAll<T>(
  items: AsyncIterable<T>,
  render: (item: T) => string,
  count: number,
  signal: AbortSignal,
): Promise<void> {
  let text = '';
  let left = count;
  const flush = (): void => {
    if (text) process.stdout.write(text);
    text = '';
  };
  try {
    for await (const item of items) {
      if (!text) setImmediate(flush);
      text += `${render(item)}\n`;
      if (--left === 0 || signal.aborted) break;
      if (text.length > FLUSH_CHARACTERS) flush();
      if (process.stdout.writableNeedDrain)
        await once(process.stdout, 'drain', { signal }).catch(() => undefined);
    }
  } finally {
    flush();
  }
}

export function eventRenderer(json: boolean | undefined): (event: DecodedEvent) => string {
  return json ? (event) => toJson(event) : eventLine;
}
