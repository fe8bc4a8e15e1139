import { invalid, quote } from '../../protocol/error';
import { type IoamEvent, ONES_32 } from '../../protocol/event';
import { fieldsOf } from '../../protocol/fields';
import { compileFilter, type EventFilter } from '../../protocol/filter';
import { parseChoice, parseInteger, protocolName } from '../../protocol/values';
import { describeReason } from '../diagnose/causes';
import { DROP, FLOW, HOP } from '../join/layouts';
import { nodeAt } from '../join/paths';
import { OUTCOMES } from '../join/recent';
import type { JoinState } from '../join/state';
import type { FlowQuery, FlowSelection, JourneyQuery } from '../options';
import { keyFields } from './key';
import { parseCursor } from './page';

const MAX_PAGE = 1000;
const DEFAULT_JOURNEYS = 100;
const MAX_SEARCH_WORDS = 8;
const MAX_SEARCH_LENGTH = 256;

const SORTS = ['firstSeen', 'lastSeen', 'packets', 'lost', 'delay'] as const;
const PACKET_KEYS = ['address', 'src', 'dst', 'protocol', 'port', 'sport', 'dport'];
const KEYS = ['namespace', 'flow', ...PACKET_KEYS, 'id', 'node', 'search', 'limit', 'cursor'];

type FlowTest = (state: JoinState, flow: number) => boolean;

export function parseFlowId(id: unknown): string {
  if (typeof id === 'string' && /^[0-9a-f]{16}$/.test(id)) return id;
  throw invalid(`a flow's id is the 16 hex digits that the list of flows gives, not ${quote(id)}`);
}

function byKey(filter: EventFilter): FlowTest {
  const test = compileFilter(filter);
  const needsPacket = Object.entries(filter).some(
    ([key, value]) => PACKET_KEYS.includes(key) && value !== undefined,
  );
  return ({ flows }, flow) => {
    const packet = keyFields(flows, flow);
    if (needsPacket && packet.src === undefined) return false;
    return test({ namespace: packet.namespace, flowId: packet.flowId, packet } as unknown as IoamEvent);
  };
}

function byNode(node: number): FlowTest {
  return ({ flows: { records, hops, drops, paths } }, flow) =>
    hops
      .list(records.int(flow, FLOW.hops))
      .some((hop) => hops.int(hop, HOP.from) >>> 0 === node || hops.int(hop, HOP.to) >>> 0 === node) ||
    drops.list(records.int(flow, FLOW.drops)).some((drop) => drops.int(drop, DROP.node) >>> 0 === node) ||
    paths.list(records.int(flow, FLOW.paths)).some((path) => nodeAt(paths, path, 0) >>> 0 === node);
}

function byWord(word: string): FlowTest {
  if (word.includes('/')) return byKey({ address: word });
  if (/^(\d+|0x[0-9a-f]+)$/.test(word)) {
    const number = Number(word);
    const passes = byNode(number);
    return (state, flow) => {
      const { flowId, srcPort, dstPort } = keyFields(state.flows, flow);
      return [flowId, srcPort, dstPort].includes(number) || passes(state, flow);
    };
  }
  return ({ flows, reasons }, flow) => {
    const { src, dst, protocol } = keyFields(flows, flow);
    const texts = [src, dst, protocol === undefined ? undefined : protocolName(protocol)];
    for (const drop of flows.drops.list(flows.records.int(flow, FLOW.drops))) {
      const reason = reasons[flows.drops.int(drop, DROP.reason)];
      texts.push(reason.toLowerCase(), describeReason(reason).toLowerCase());
    }
    return texts.some((text) => text?.includes(word));
  };
}

function searchWords(search: unknown): string[] {
  const words = typeof search === 'string' && search.length <= MAX_SEARCH_LENGTH && search.match(/\S+/g);
  if (words === null) return [];
  if (words && words.length <= MAX_SEARCH_WORDS) return words.map((word) => word.toLowerCase());
  throw invalid(
    `search must be text of at most ${MAX_SEARCH_WORDS} words and ${MAX_SEARCH_LENGTH} characters`,
  );
}

function parseSelection({ id, node, search, limit, cursor, ...filter }: FlowSelection, defaultLimit: number) {
  const tests = searchWords(search ?? '').map(byWord);
  if (Object.keys(filter).length > 0) tests.unshift(byKey(filter));
  const nodes = [node ?? []].flat().map((value) => byNode(parseInteger(value, 'node', 0, ONES_32)));
  if (nodes.length > 0) tests.push((state, flow) => nodes.some((passes) => passes(state, flow)));
  return {
    id: id === undefined ? undefined : parseFlowId(id),
    matches: (state: JoinState, flow: number): boolean => tests.every((test) => test(state, flow)),
    limit: parseInteger(limit ?? defaultLimit, 'limit', 1, MAX_PAGE),
    cursor: cursor === undefined ? undefined : parseCursor(cursor),
  };
}

export function parseFlowQuery(query: FlowQuery) {
  fieldsOf(query, 'a query for flows', [...KEYS, 'sort']);
  const { sort = 'firstSeen', ...selection } = query;
  if (!SORTS.includes(sort)) throw invalid(`sort must be one of ${SORTS.join(', ')}, not ${quote(sort)}`);
  return { ...parseSelection(selection, MAX_PAGE), sort };
}

export function parseJourneyQuery(query: JourneyQuery) {
  fieldsOf(query, 'a query for journeys', [...KEYS, 'outcome', 'sequence']);
  const { outcome = OUTCOMES, sequence, ...selection } = query;
  return {
    ...parseSelection(selection, DEFAULT_JOURNEYS),
    outcomes: [outcome].flat().map((name) => parseChoice(name, 'outcome', OUTCOMES)),
    sequence: sequence === undefined ? undefined : parseInteger(sequence, 'sequence', 0, ONES_32),
  };
}
