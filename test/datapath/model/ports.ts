import { TCP, UDP } from '../../support/packet';

const WITH_PORTS = [TCP, UDP, 132, 136];

/** `transport` ends with its packet. A later fragment has none. */
export function portsOf(protocol: number, transport?: Buffer) {
  const hasPorts = WITH_PORTS.includes(protocol) && transport?.length >= 4;
  return {
    srcPort: hasPorts ? transport.readUInt16BE(0) : undefined,
    dstPort: hasPorts ? transport.readUInt16BE(2) : undefined,
  };
}
