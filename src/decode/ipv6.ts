import { formatAddress } from '../protocol/address';
import type { PacketSummary } from '../protocol/event';
import { IPV4_HEADER_LENGTH, summariseIpv4 } from './ipv4';
import { portsOf } from './ports';

const HEADER_LENGTH = 40;
const NEXT = {
  hopByHop: 0,
  ipv4: 4,
  ipv6: 41,
  routing: 43,
  fragment: 44,
  authentication: 51,
  destination: 60,
};
const EXTENSIONS = [NEXT.hopByHop, NEXT.routing, NEXT.fragment, NEXT.authentication, NEXT.destination];
const OPTION = { pad1: 0, padN: 1 };
const IOAM_OPTION_TYPES = [0x11, 0x31];
const DIRECT_EXPORT = 4;
const MAX_NESTING = 8;

/** One IPv6 header, with its extension headers, or the IPv4 header in a tunnel. */
export interface Layer {
  /** Its IOAM options, each from the IPv6 option type on. The last may be shorter than it claims. */
  options: Buffer[];
  /** The bytes ended inside the extension headers. */
  incomplete: boolean;
  /** They ended inside the IPv4 header that follows those. */
  hidesIpv4?: boolean;
  summarise(): PacketSummary;
}

/** Adds the header's IOAM options to `found`, and returns how much shorter it would be without them. */
function findOptions(header: Buffer, found: Buffer[]): number {
  let ioamBytes = 0;
  let others = false;
  for (let at = 2; at < header.length; ) {
    const type = header[at];
    const length = type === OPTION.pad1 ? 1 : 2 + (header[at + 1] ?? 0);
    if (IOAM_OPTION_TYPES.includes(type)) {
      found.push(header.subarray(at, at + length));
      ioamBytes += length;
    } else if (type > OPTION.padN) others = true;
    at += length;
  }
  if (ioamBytes === 0) return 0;
  return others ? Math.min(header.length, (ioamBytes + 4) & ~7) : header.length;
}

function extensionLength(type: number, units: number): number {
  if (type === NEXT.fragment) return 8;
  return type === NEXT.authentication ? (units + 2) * 4 : (units + 1) * 8;
}

/** The IP headers of a packet, the outermost first. None if it is not IPv6. */
export function layersOf(captured: Buffer, depth = 1): Layer[] {
  if (captured.length < HEADER_LENGTH || captured[0] >> 4 !== 6) return [];
  // Jumbograms and big aggregates have a payload length of 0.
  const length = HEADER_LENGTH + (captured.readUInt16BE(4) || captured.length - HEADER_LENGTH);
  const bytes = captured.subarray(0, length);
  const options: Buffer[] = [];
  let protocol = bytes[6];
  let at = HEADER_LENGTH;
  let added = 0;
  let laterFragment = false;
  while (EXTENSIONS.includes(protocol) && !laterFragment && at + 4 <= bytes.length) {
    const end = at + extensionLength(protocol, bytes[at + 1]);
    if (protocol === NEXT.hopByHop || protocol === NEXT.destination)
      added += findOptions(bytes.subarray(at, end), options);
    laterFragment = protocol === NEXT.fragment && bytes.readUInt16BE(at + 2) >> 3 > 0;
    protocol = bytes[at];
    at = end;
  }
  const payload = bytes.subarray(laterFragment ? bytes.length : at);
  // As for a node, any other header in between shows somebody else's tunnel, which is itself the user's packet.
  const carriesIpv4 =
    protocol === NEXT.ipv4 &&
    at <= bytes.length &&
    bytes[6] === NEXT.hopByHop &&
    bytes[HEADER_LENGTH] === NEXT.ipv4 &&
    options.some((option) => option[3] === DIRECT_EXPORT);
  const layer: Layer = {
    options,
    incomplete: at > bytes.length || (EXTENSIONS.includes(protocol) && !laterFragment),
    hidesIpv4: carriesIpv4 && payload.length < Math.min(IPV4_HEADER_LENGTH, length - at),
    summarise: () => ({
      src: formatAddress(bytes, 8),
      dst: formatAddress(bytes, 24),
      protocol,
      ...portsOf(protocol, payload),
      length: length - added,
    }),
  };
  const ipv4 = carriesIpv4 && summariseIpv4(payload, length - at);
  if (ipv4) return [layer, { options: [], incomplete: false, summarise: () => ipv4 }];
  return protocol === NEXT.ipv6 && depth < MAX_NESTING ? [layer, ...layersOf(payload, depth + 1)] : [layer];
}
