import {
  ACKNOWLEDGE,
  attribute,
  attributesOf,
  DUMP,
  listAttributes,
  NESTED,
  requestGeneric,
  textOf,
} from './netlink';
import type { Netns } from './netns';

const NETDEV = { get: 1, ifindex: 1, xdpFeatures: 3 };
const XDP_FEATURE = { native: 1, takesRedirects: 4, multiBuffer: 32 };
const ETHTOOL = { getFeatures: 11, setFeatures: 12, header: 1, ifindex: 1, wanted: 3, active: 4 };
const BITSET = { bits: 3, bit: 1, name: 2, isSet: 3 };

export type XdpSupport = Record<keyof typeof XDP_FEATURE, boolean>;

/** By ifindex. Empty before Linux 6.3, where only attaching would tell, and that resets some devices. */
export function readXdpSupport(netns: Netns): Map<number | undefined, XdpSupport> {
  return new Map(
    requestGeneric(netns, 'netdev', NETDEV.get, DUMP)?.map((reply) => {
      const has = (bit: number): boolean => ((reply.get(NETDEV.xdpFeatures)?.[0] ?? 0) & bit) !== 0;
      const { native, takesRedirects, multiBuffer } = XDP_FEATURE;
      return [
        reply.get(NETDEV.ifindex)?.readUInt32LE(),
        { native: has(native), takesRedirects: has(takesRedirects), multiBuffer: has(multiBuffer) },
      ];
    }),
  );
}

/** By ifindex, the features that `ethtool -k` shows as on, under the kernel's names. */
export function readOffloads(netns: Netns): Map<number | undefined, string[]> {
  // Linux 6.1 wants the header even if it is empty.
  const allDevices = attribute(NESTED | ETHTOOL.header, Buffer.alloc(0));
  return new Map(
    requestGeneric(netns, 'ethtool', ETHTOOL.getFeatures, DUMP, allDevices)?.map((reply) => [
      attributesOf(reply.get(ETHTOOL.header)).get(ETHTOOL.ifindex)?.readUInt32LE(),
      listAttributes(attributesOf(reply.get(ETHTOOL.active)).get(BITSET.bits)).flatMap(
        ([, bit]) => textOf(attributesOf(bit).get(BITSET.name)) ?? [],
      ),
    ]),
  );
}

/** As `ethtool -K` does. An offload that the driver has fixed stays as it is. */
export function setOffload(netns: Netns, ifindex: number, name: string, on: boolean): void {
  const nested = (type: number, ...parts: Buffer[]): Buffer => attribute(NESTED | type, Buffer.concat(parts));
  const value = on ? [attribute(BITSET.isSet, Buffer.alloc(0))] : [];
  requestGeneric(
    netns,
    'ethtool',
    ETHTOOL.setFeatures,
    ACKNOWLEDGE,
    nested(ETHTOOL.header, attribute(ETHTOOL.ifindex, Buffer.from(Uint32Array.of(ifindex).buffer))),
    nested(ETHTOOL.wanted, nested(BITSET.bits, nested(BITSET.bit, attribute(BITSET.name, name), ...value))),
  );
}
