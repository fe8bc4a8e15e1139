/** What the hosts' traffic owes to its address family. */
import { formatAddress } from '../../src/protocol/address';

export const PROTOCOL = { hopByHop: 0, tcp: 6, udp: 17, ipv6: 41, fragment: 44, icmp: 58 };
export const HEADER_BYTES = 40;
export const MIN_MTU = 1280;
export const ECHO = { request: 128, reply: 129 };
/** As much of a packet as an error can hold. */
export const MAX_QUOTE_BYTES = MIN_MTU - HEADER_BYTES - 8;

export const subnet = (number: number) => `fd00:${number}::/64`;
export const address = (subnetNumber: number, host: number) => `fd00:${subnetNumber}::${host}`;

export function parsePacket(bytes: Buffer) {
  return {
    length: HEADER_BYTES + bytes.readUInt16BE(4),
    protocol: bytes[6],
    hopLimit: bytes[7],
    source: formatAddress(bytes.subarray(8, 24)),
    destination: formatAddress(bytes.subarray(24, 40)),
    payload: bytes.subarray(HEADER_BYTES),
  };
}

/** The hosts send neither Hop-by-Hop options nor tunnels, so any is ours. */
export const isMarked = (packet: Buffer) => [PROTOCOL.hopByHop, PROTOCOL.ipv6].includes(packet[6]);

const ERRORS = { '1/4': 'closed port', '2/0': 'too big', '3/0': 'hop limit' };

/** `undefined` for a message that is no error. */
export function parseError(message: Buffer) {
  if (message[0] >= ECHO.request) return undefined;
  const number = `${message[0]}/${message[1]}`;
  const name: string = ERRORS[number] ?? `error ${number}`;
  return { name, mtu: name === 'too big' ? message.readUInt32BE(4) : undefined, quote: message.subarray(8) };
}
