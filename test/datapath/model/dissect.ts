/** Takes any bytes apart as an IPv6 packet. A byte past the end reads as zero. */
import { AH, DESTINATION, FRAGMENT, HOP_BY_HOP, IPV4, IPV6, ROUTING } from '../../support/packet';
import { dissectExactIpv4 } from './ipv4';
import { portsOf } from './ports';

const EXTENSIONS = [HOP_BY_HOP, DESTINATION, ROUTING, FRAGMENT, AH, 135, 139, 140];
export const NAMESPACES = [0, 123];

export type Option = { start: number; end: number; type: number; whole: boolean };
export type Header = { start: number; end: number; type: number; options: Option[] };
export type Dissection = ReturnType<typeof dissect>;

export const isIpv6 = (bytes: Buffer) => bytes.length >= 40 && bytes[0] >> 4 === 6;
export const isPadding = ({ type }: Option) => type <= 1;
export const isIoam = ({ type }: Option) => type === 0x11 || type === 0x31;
export const isDex = (option: Option, bytes: Buffer) =>
  isIoam(option) && option.end - option.start >= 4 && bytes[option.start + 3] === 4;
/** The offset and the "more" flag of a fragment header, and 0 of any other. */
export const fragmentBits = ({ type, start }: Header, bytes: Buffer) =>
  type === FRAGMENT ? ((bytes[start + 2] << 8) | bytes[start + 3]) & 0xfff9 : 0;

function optionsOf(bytes: Buffer, from: number, to: number) {
  const options: Option[] = [];
  const limit = Math.min(to, bytes.length);
  for (let start = from; start < limit; start = options[options.length - 1].end) {
    const end = start + (bytes[start] === 0 ? 1 : 2 + (bytes[start + 1] ?? 0));
    options.push({ start, end, type: bytes[start], whole: end <= limit });
  }
  return options;
}

function chainOf(bytes: Buffer) {
  const headers: Header[] = [];
  let [type, start, later] = [bytes[6], 40, false];
  while (EXTENSIONS.includes(type) && !later) {
    const units = bytes[start + 1] ?? 0;
    const end = start + (type === FRAGMENT ? 8 : type === AH ? 4 * (units + 2) : 8 * (units + 1));
    const options = type === HOP_BY_HOP || type === DESTINATION ? optionsOf(bytes, start + 2, end) : [];
    const header = { start, end, type, options };
    headers.push(header);
    if (start + 2 > bytes.length) break;
    [type, start, later] = [bytes[start], end, fragmentBits(header, bytes) > 1];
  }
  return { headers, protocol: type, transport: start, later };
}

function readDex(bytes: Buffer, { start, end }: Option) {
  const flags = bytes[start + 7];
  const words = [...flags.toString(2).replaceAll('0', '')].length;
  if (end - start < 12 + 4 * words) return undefined;
  return {
    namespace: bytes.readUInt16BE(start + 4),
    flowId: flags & 0x80 ? bytes.readUInt32BE(start + 12) : undefined,
    sequence: flags & 0x40 ? bytes.readUInt32BE(start + (flags & 0x80 ? 16 : 12)) : undefined,
  };
}

/** What a node reports: of the Hop-by-Hop header's options of one kind, the first with a namespace that it knows. */
function telemetryOf(bytes: Buffer, headers: Header[], end: number) {
  const isSound = (option: Option, header: Header) => {
    const length = option.end - option.start;
    if (!option.whole || header.end > end || length < 4) return false;
    return !isDex(option, bytes) || (length >= 12 && readDex(bytes, option) !== undefined);
  };
  const first = headers[0]?.type === HOP_BY_HOP ? headers[0] : undefined;
  const sound = first?.options.filter((option) => isIoam(option) && isSound(option, first)) ?? [];
  const marks = sound.filter((option) => isDex(option, bytes)).map((option) => readDex(bytes, option));
  const traces = sound
    .filter(({ start, end }) => bytes[start + 3] === 0 && end - start >= 12)
    .map(({ start }) => ({ namespace: bytes.readUInt16BE(start + 4) }));
  const isKnown = ({ namespace }) => NAMESPACES.includes(namespace);
  return {
    dex: marks.find(isKnown) ?? marks.at(-1),
    trace: traces.find(isKnown),
    badOption: headers.some((header) =>
      header.options.some((item) => isIoam(item) && !isSound(item, header)),
    ),
  };
}

function flowOf(bytes: Buffer, { protocol, transport, later }: ReturnType<typeof chainOf>, end: number) {
  return {
    addresses: bytes.toString('hex', 8, 40),
    protocol,
    ...portsOf(protocol, later ? undefined : bytes.subarray(transport, end)),
  };
}

export function dissect(bytes: Buffer) {
  const claimed = 40 + bytes.readUInt16BE(4);
  const jumbo = claimed === 40 && bytes[6] === HOP_BY_HOP;
  const end = jumbo ? bytes.length : Math.min(claimed, bytes.length);
  const chain = chainOf(bytes);
  const { headers } = chain;
  const options = headers.flatMap((header) => header.options);
  const telemetry = telemetryOf(bytes, headers, end);
  const firstFragment = headers.findIndex((header) => fragmentBits(header, bytes));
  const authenticated = headers.some(({ type, start }) => type === AH && start + 2 <= bytes.length);
  let malformed =
    claimed > bytes.length ||
    headers.some(
      (header, index) =>
        header.end > end ||
        (index > 0 && header.type === HOP_BY_HOP) ||
        header.options.some(({ whole }) => !whole),
    );

  // Only a tunnel that carries telemetry is looked into.
  const inside = bytes.subarray(chain.transport);
  const tunnelled =
    chain.protocol === IPV6 &&
    Boolean(telemetry.dex ?? telemetry.trace) &&
    !(firstFragment >= 0 || authenticated || malformed || jumbo || chain.transport > 2048 - 14) &&
    isIpv6(inside) &&
    chain.transport + 40 + inside.readUInt16BE(4) === end;
  const user = tunnelled
    ? { bytes: inside, chain: chainOf(inside), end: end - chain.transport }
    : { bytes, chain, end };
  malformed ||= user.chain.headers.some((header) => header.end > user.end);
  const mayCarryIpv4 =
    chain.protocol === IPV4 && headers.length === 1 && telemetry.dex && !malformed && !jumbo;
  const ipv4 = mayCarryIpv4 ? dissectExactIpv4(bytes.subarray(chain.transport, end)) : undefined;

  return {
    ...chain,
    ...telemetry,
    end,
    jumbo,
    options,
    malformed,
    authenticated,
    tunnelled: tunnelled || ipv4 !== undefined,
    flow: ipv4?.flow ?? flowOf(user.bytes, user.chain, user.end),
    /** The transport header and all after it, of the user's packet. */
    payload: ipv4 ? ipv4.payload : user.chain.later ? undefined : user.bytes.subarray(user.chain.transport),
    payloadLength: user.end - user.chain.transport,
    hasIoam: options.some(isIoam),
    carriesDex: options.some((option) => isDex(option, bytes)),
    sourceRouted: headers.some(({ type, start }) => type === ROUTING && bytes[start + 3] > 0),
    hidesHeaders: firstFragment >= 0 && headers.slice(firstFragment + 1).some((header) => header.end > end),
  };
}
