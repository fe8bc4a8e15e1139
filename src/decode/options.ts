import { readTraceHops } from '../protocol/trace';
import { FLOW_ID_FLAG, SEQUENCE_FLAG } from '../protocol/trace-type';
import { hex } from '../protocol/values';
import type { DecodedEvent } from './event';

type Contents = Pick<
  DecodedEvent,
  'kind' | 'traceType' | 'flowId' | 'sequence' | 'trace' | 'hops' | 'e2e' | 'pot'
>;

/** Takes an option from its Namespace-ID on, and gives `undefined` if that is too short for what it announces. */
type Reader = (body: Buffer) => Contents | undefined;

const OVERFLOW_FLAG = 0x04;
const E2E_BITS = { sequenceWide: 0x80, sequence: 0x40, timestampSeconds: 0x20, timestampFraction: 0x10 };

function traceTypeOf(body: Buffer): string {
  return hex(body.readUIntBE(4, 3), 6);
}

const readDex: Reader = (body) => {
  const flags = body[3];
  // Each extension flag has a word, known or not.
  const words = flags.toString(2).replaceAll('0', '').length;
  if (body.length < 8 + 4 * words) return undefined;
  return {
    kind: 'dex',
    traceType: traceTypeOf(body),
    ...(flags & FLOW_ID_FLAG && { flowId: body.readUInt32BE(8) }),
    ...(flags & SEQUENCE_FLAG && { sequence: body.readUInt32BE(flags & FLOW_ID_FLAG ? 12 : 8) }),
  };
};

function traceReader(type: 'pre-allocated' | 'incremental'): Reader {
  return (body) => {
    const free = type === 'pre-allocated' ? (body[3] & 0x7f) * 4 : 0;
    if (body.length < 8 + free) return undefined;
    const hops = readTraceHops(body, type);
    if (hops.length === 0 && body.length > 8 + free) return undefined;
    const overflow = (body[2] & OVERFLOW_FLAG) !== 0;
    return { kind: 'trace', traceType: traceTypeOf(body), trace: { type, overflow }, hops };
  };
}

const readProofOfTransit: Reader = (body) => {
  const type = body[2];
  if (type !== 0) return { kind: 'pot', pot: { type } };
  if (body.length < 20) return undefined;
  return {
    kind: 'pot',
    pot: { type, packetId: body.readBigUInt64BE(4), cumulative: body.readBigUInt64BE(12) },
  };
};

const readEdgeToEdge: Reader = (body) => {
  const e2e: DecodedEvent['e2e'] = {};
  let at = 4;
  for (const name of Object.keys(E2E_BITS) as (keyof typeof E2E_BITS)[]) {
    if (!(body[2] & E2E_BITS[name])) continue;
    const end = at + (name === 'sequenceWide' ? 8 : 4);
    if (end > body.length) return undefined;
    if (name === 'sequenceWide') e2e[name] = body.readBigUInt64BE(at);
    else e2e[name] = body.readUInt32BE(at);
    at = end;
  }
  return { kind: 'e2e', e2e };
};

/** By IOAM Option-Type (RFC 9197, 7.1 and RFC 9326, 4.1). */
const READERS = [
  traceReader('pre-allocated'),
  traceReader('incremental'),
  readProofOfTransit,
  readEdgeToEdge,
  readDex,
];

/** `option` starts at the IPv6 option type (RFC 9486, 3). */
export function readOption(
  option: Buffer,
): (Contents & Pick<DecodedEvent, 'namespace' | 'optionType'>) | 'malformed' | 'unknown' {
  if (option.length < 4 || option.length < 2 + option[1]) return 'malformed';
  const read = READERS[option[3]];
  if (!read) return 'unknown';
  const body = option.subarray(4);
  const contents = body.length >= 4 && read(body);
  return contents ? { optionType: hex(option[0]), namespace: body.readUInt16BE(), ...contents } : 'malformed';
}
