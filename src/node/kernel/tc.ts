/** Qdiscs and filters, as `tc` shows them. */
import { FAMILIES, type Family } from './family';
import { type Attributes, attributesOf, textOf } from './netlink';

export const [NEW_QDISC, DELETE_QDISC, GET_QDISC, GET_CLASS, GET_FILTER] = [36, 37, 38, 42, 46];
export const [KIND, OPTIONS, CHAIN] = [1, 2, 11];
export const CLSACT = { handle: 0xffff0000, parent: 0xfffffff1, ingress: 0xfffffff2, egress: 0xfffffff3 };
export const ALL_PROTOCOLS = 0x0003;

const MESSAGE_LENGTH = 20;
/** With the two kinds of VLAN tag. */
const CARRIERS_OF_BOTH = [ALL_PROTOCOLS, 0x8100, 0x88a8];

/** A qdisc, a class or a filter. The last three keys are a filter's. */
export interface TcObject {
  ifindex: number;
  handle: number;
  parent: number;
  kind?: string;
  options: Attributes;
  priority: number;
  protocol: number;
  chain: number;
}

export function tcMessage(ifindex: number, handle: number, parent: number): Buffer {
  const message = Buffer.alloc(MESSAGE_LENGTH);
  for (const [index, word] of [ifindex, handle, parent].entries()) message.writeUInt32LE(word, 4 + 4 * index);
  return message;
}

export function readTcObject(message: Buffer): TcObject {
  const attributes = attributesOf(message, MESSAGE_LENGTH);
  return {
    ifindex: message.readUInt32LE(4),
    handle: message.readUInt32LE(8),
    parent: message.readUInt32LE(12),
    kind: textOf(attributes.get(KIND)),
    options: attributesOf(attributes.get(OPTIONS)),
    protocol: message.readUInt16BE(16),
    priority: message.readUInt16LE(18),
    chain: attributes.get(CHAIN)?.readUInt32LE() ?? 0,
  };
}

/** Those that a filter sees. A dump also has an entry without a handle for each priority, which is no filter. */
export function familiesOf({ handle, protocol }: TcObject): Family[] {
  return (Object.keys(FAMILIES) as Family[]).filter(
    (family) => handle !== 0 && [...CARRIERS_OF_BOTH, FAMILIES[family].ethertype].includes(protocol),
  );
}

export function filtersIpv6(filter: TcObject): boolean {
  return familiesOf(filter).includes('ipv6');
}

export function filterName({ kind, priority }: TcObject): string {
  return `the ${kind} filter of priority ${priority}`;
}
