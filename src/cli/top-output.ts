import { socketText } from '../collector/diagnose/wording';
import type { FlowSummary, Summary, UnseenEvents } from '../protocol/summary';
import { protocolName } from '../protocol/values';
import { type Cell, styled, table } from './output';

const FLOWS_A_PIECE = 256;
const [HOME, CLEAR_LINE, CLEAR_BELOW] = ['\x1b[H', '\x1b[K', '\x1b[J'];
const [WRAP_OFF, WRAP_ON] = ['\x1b[?7l', '\x1b[?7h'];

interface Column {
  heading: string;
  cell(flow: FlowSummary): Cell;
  /** If given, the column is left out unless some flow has this. */
  needs?: keyof FlowSummary;
}

function reasonsText({ dropReasons }: FlowSummary): Cell {
  return (
    dropReasons &&
    Object.entries(dropReasons)
      .map(([reason, packets]) => `${reason} ${packets}`)
      .join(', ')
  );
}

function microseconds(nanoseconds: number | undefined): Cell {
  return nanoseconds === undefined ? undefined : Math.ceil(nanoseconds / 1000);
}

const COLUMNS: Column[] = [
  { heading: 'NS', cell: (flow) => flow.namespace },
  { heading: 'FLOW ID', cell: (flow) => flow.flowId },
  { heading: 'PROTO', cell: (flow) => protocolName(flow.protocol) },
  { heading: 'SOURCE', cell: (flow) => socketText(flow.src, flow.srcPort) },
  { heading: 'DESTINATION', cell: (flow) => socketText(flow.dst, flow.dstPort) },
  { heading: 'PACKETS', cell: (flow) => flow.packets },
  { heading: 'BYTES', cell: (flow) => flow.bytes },
  { heading: 'MISSING', cell: (flow) => flow.missing },
  { heading: 'UNCERTAIN', cell: (flow) => flow.uncertain, needs: 'uncertain' },
  { heading: 'REORDERED', cell: (flow) => flow.reordered },
  { heading: 'DROPPED', cell: (flow) => flow.dropped },
  { heading: 'DELAY us', cell: (flow) => microseconds(flow.transitDelayNs?.mean), needs: 'transitDelayNs' },
  { heading: 'MAX us', cell: (flow) => microseconds(flow.transitDelayNs?.max), needs: 'transitDelayNs' },
  { heading: 'MAX QUEUE', cell: (flow) => flow.queueDepth?.max, needs: 'queueDepth' },
  { heading: 'REASONS', cell: reasonsText, needs: 'dropReasons' },
];

/** The order in which columns give way on a narrow screen. */
const DISPENSABLE = ['FLOW ID', 'NS', 'MAX us', 'BYTES', 'PROTO', 'REORDERED', 'MAX QUEUE', 'DELAY us'];

const UNSEEN: Record<keyof UnseenEvents, string> = {
  rateLimited: 'were over the rate limit; raise it with "node set --event-rate-limit", or mark fewer packets',
  lost: 'found the ring full; mark fewer packets',
  missed: 'came faster than top could read them; mark fewer packets',
  leftOut: 'were of flows that found the table full; give a filter',
};

function columnsFor(flows: readonly FlowSummary[]): Column[] {
  return COLUMNS.filter(({ needs }) => !needs || flows.some((flow) => flow[needs]));
}

function tableOf(flows: readonly FlowSummary[], columns: readonly Column[]): string[] {
  if (flows.length === 0) return [];
  const rows = flows.map((flow) => columns.map(({ cell }) => cell(flow)));
  return table(
    columns.map(({ heading }) => heading),
    rows,
  ).split('\n');
}

function headlines({ time, seconds, flows, unseen }: Summary): string[] {
  const totals = (['packets', 'missing', 'reordered', 'dropped'] as const).map(
    (key) => `${key} ${flows.reduce((sum, flow) => sum + flow[key], 0)}`,
  );
  const notes = (Object.keys(UNSEEN) as (keyof UnseenEvents)[])
    .filter((key) => unseen[key] > 0)
    .map((key) => styled('yellow', `${unseen[key]} events ${UNSEEN[key]}`));
  return [
    `${time.slice(11, 19)}Z, ${seconds.toFixed(1)} s: flows ${flows.length}, ${totals.join(', ')}`,
    ...notes,
  ];
}

/** Every flow, for a file or a pipe. */
export function plainPage(summary: Summary): string {
  return `${[...headlines(summary), ...tableOf(summary.flows, columnsFor(summary.flows))].join('\n')}\n\n`;
}

function isInTrouble({ missing, dropped }: FlowSummary): boolean {
  return missing + dropped > 0;
}

/** What fits the terminal, drawn over the page before. Flows that lose packets come first. */
export function screenPage(summary: Summary, height: number, width: number): string {
  const head = headlines(summary);
  const room = Math.max(1, height - head.length - 3);
  const all = summary.flows;
  const flows = [...all.filter(isInTrouble), ...all.filter((flow) => !isInTrouble(flow))].slice(0, room);
  let columns = columnsFor(flows);
  for (const dispensable of DISPENSABLE) {
    if (tableOf(flows, columns).every((line, index) => index === 0 || line.length <= width)) break;
    columns = columns.filter(({ heading }) => heading !== dispensable);
  }
  const rows = tableOf(flows, columns).map((line, index) =>
    index > 0 && isInTrouble(flows[index - 1]) ? styled('red', line) : line,
  );
  const rest =
    all.length > room ? [styled('dim', `and ${all.length - room} more; give a filter, or use --json`)] : [];
  const lines = [...head, ...rows, ...rest].map((line) => `${CLEAR_LINE}${line}\n`);
  return `${HOME}${WRAP_OFF}${lines.join('')}${WRAP_ON}${CLEAR_BELOW}`;
}

/** One line of JSON, in pieces, since a full table's takes 50 MB. */
export function* jsonPieces({ flows, ...rest }: Summary): Generator<string> {
  let text = `${JSON.stringify(rest).slice(0, -1)},"flows":[`;
  for (let first = 0; first < flows.length; first += FLOWS_A_PIECE) {
    text += JSON.stringify(flows.slice(first, first + FLOWS_A_PIECE)).slice(1, -1);
    if (first + FLOWS_A_PIECE >= flows.length) break;
    yield text;
    text = ',';
  }
  yield `${text}]}\n`;
}
