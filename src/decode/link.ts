const ETHERTYPE_IPV6 = 0x86dd;
const VLAN_ETHERTYPES = [0x8100, 0x88a8, 0x9100];

type Unwrap = (frame: Buffer) => Buffer | undefined;

function byEthertype(typeAt: number, headerLength: number): Unwrap {
  return (frame) => {
    for (let at = typeAt, start = headerLength; start <= frame.length; at = start + 2, start += 4) {
      const type = frame.readUInt16BE(at);
      if (!VLAN_ETHERTYPES.includes(type)) return type === ETHERTYPE_IPV6 ? frame.subarray(start) : undefined;
    }
    return undefined;
  };
}

const rawIp: Unwrap = (frame) => frame;

/** By the link types of tcpdump.org: how to find in a frame the packet that may be IPv6. */
export const LINKS = new Map<number, Unwrap>([
  [1, byEthertype(12, 14)], // Ethernet
  [113, byEthertype(14, 16)], // Linux cooked
  [276, byEthertype(0, 20)], // Linux cooked, version 2
  [12, rawIp], // What Linux calls raw IP, and old programs wrote
  [101, rawIp],
  [228, rawIp], // IPv4 only
  [229, rawIp], // IPv6 only
]);
