import { formatIpv4 } from '../protocol/address';
import type { PacketSummary } from '../protocol/event';
import { portsOf } from './ports';

export const IPV4_HEADER_LENGTH = 20;
const FRAGMENT_OFFSET = 0x1fff;

/** The packet in a tunnel that has room for `length` bytes. Undefined unless it is IPv4, and fills the tunnel. */
export function summariseIpv4(bytes: Buffer, length: number): PacketSummary | undefined {
  if (bytes.length < IPV4_HEADER_LENGTH || bytes[0] >> 4 !== 4) return undefined;
  const headerLength = 4 * (bytes[0] & 0x0f);
  if (bytes.readUInt16BE(2) !== length || headerLength < IPV4_HEADER_LENGTH || headerLength > length)
    return undefined;
  const protocol = bytes[9];
  const isLaterFragment = (bytes.readUInt16BE(6) & FRAGMENT_OFFSET) > 0;
  return {
    src: formatIpv4(bytes, 12),
    dst: formatIpv4(bytes, 16),
    protocol,
    ...(!isLaterFragment && portsOf(protocol, bytes.subarray(headerLength))),
    length,
  };
}
