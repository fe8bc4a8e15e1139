/** What the hosts' traffic owes to its address family. */
import { formatIpv4, formatIpv6 } from '../../src/protocol/address';

export const PROTOCOL = { hopByHop: 0, ipv4: 4, tcp: 6, ipv6: 41, fragment: 44 };
export const MIN_MTU = 1280;
const FRAGMENT_HEADER_BYTES = 8;

export interface Family {
  version: 4 | 6;
  headerBytes: number;
  /** As much of a packet as an error can hold. */
  maxQuoteBytes: number;
  echo: { request: number; reply: number };
  /** By type and code. */
  errors: Record<string, string>;
  everywhere: string;
  prefixLength: number;
  address(subnetNumber: number, host: number): string;
}

export const IPV6: Family = {
  version: 6,
  headerBytes: 40,
  maxQuoteBytes: MIN_MTU - 48,
  echo: { request: 128, reply: 129 },
  errors: { '1/4': 'closed port', '2/0': 'too big', '3/0': 'hop limit' },
  everywhere: '::/0',
  prefixLength: 64,
  address: (subnetNumber, host) => `fd00:${subnetNumber}::${host}`,
};

export const IPV4: Family = {
  version: 4,
  headerBytes: 20,
  maxQuoteBytes: 576 - 28,
  echo: { request: 8, reply: 0 },
  errors: { '3/3': 'closed port', '3/4': 'too big', '11/0': 'hop limit' },
  everywhere: '0.0.0.0/0',
  prefixLength: 24,
  address: (subnetNumber, host) => `10.${subnetNumber}.0.${host}`,
};

export const FAMILIES = [IPV6, IPV4];

export const subnet = (family: Family, number: number) =>
  `${family.address(number, 0)}/${family.prefixLength}`;

const isIpv4 = (packet: Buffer) => packet[0] >> 4 === 4;

function parseIpv4(bytes: Buffer) {
  const headerBytes = 4 * (bytes[0] & 15);
  return {
    length: bytes.readUInt16BE(2),
    protocol: bytes[9],
    hopLimit: bytes[8],
    source: formatIpv4(bytes, 12),
    destination: formatIpv4(bytes, 16),
    headerBytes,
    options: bytes.subarray(IPV4.headerBytes, headerBytes),
    dontFragment: (bytes[6] & 0x40) !== 0,
  };
}

function parseIpv6(bytes: Buffer) {
  return {
    length: IPV6.headerBytes + bytes.readUInt16BE(4),
    protocol: bytes[6],
    hopLimit: bytes[7],
    source: formatIpv6(bytes, 8),
    destination: formatIpv6(bytes, 24),
    headerBytes: IPV6.headerBytes + (bytes[6] === PROTOCOL.fragment ? FRAGMENT_HEADER_BYTES : 0),
    options: Buffer.alloc(0),
    dontFragment: true,
  };
}

export function parsePacket(bytes: Buffer) {
  const header = isIpv4(bytes) ? parseIpv4(bytes) : parseIpv6(bytes);
  return { ...header, payload: bytes.subarray(header.headerBytes) };
}

/** The hosts send neither Hop-by-Hop options nor tunnels, so any is ours. */
export const isMarked = (packet: Buffer) =>
  !isIpv4(packet) && [PROTOCOL.hopByHop, PROTOCOL.ipv4, PROTOCOL.ipv6].includes(packet[6]);

/** `undefined` for a message that is no error. */
export function parseError({ version, errors, echo }: Family, message: Buffer) {
  if (version === 6 ? message[0] >= echo.request : Object.values(echo).includes(message[0])) return undefined;
  const number = `${message[0]}/${message[1]}`;
  const name = errors[number] ?? `error ${number}`;
  return { name, mtu: name === 'too big' ? message.readUInt32BE(4) : undefined, quote: message.subarray(8) };
}
