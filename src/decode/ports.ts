import type { PacketSummary } from '../protocol/event';

const PROTOCOLS_WITH_PORTS = [6, 17, 132, 136];

/** Undefined if the protocol has none, or the capture ends before them. */
export function portsOf(
  protocol: number,
  payload: Buffer,
): Pick<PacketSummary, 'srcPort' | 'dstPort'> | undefined {
  if (!PROTOCOLS_WITH_PORTS.includes(protocol) || payload.length < 4) return undefined;
  return { srcPort: payload.readUInt16BE(0), dstPort: payload.readUInt16BE(2) };
}
