import { formatAddress } from '../protocol/address';
import { formatTime } from '../protocol/timestamp';
import { addon } from './kernel/addon';
import { flowTableEntries } from './state/flow-table';
import { CONSTANTS, LAYOUT } from './state/layout';
import type { Store } from './state/store';

/** A flow that this node marks. One with a route's fixed flow ID has no addresses, protocol or ports. */
export interface Flow {
  namespace: number;
  flowId: number;
  src?: string;
  dst?: string;
  protocol?: number;
  srcPort?: number;
  dstPort?: number;
  /** How many were marked. Modulo 2^32, it is the next sequence number. */
  packets: number;
  lastSeen: string;
}

const SECOND = 1_000_000_000n;

function readFlow(key: Buffer, value: Buffer, taiOffset: number): Flow {
  const time = value.readBigUInt64LE(LAYOUT.flow.last_seen);
  const srcPort = key.readUInt16LE(LAYOUT.flow_key.src_port);
  const dstPort = key.readUInt16LE(LAYOUT.flow_key.dst_port);
  return {
    namespace: key.readUInt16LE(LAYOUT.flow_key.namespace_id),
    flowId: value.readUInt32LE(LAYOUT.flow.id),
    ...(!key[LAYOUT.flow_key.fixed_id] && {
      src: formatAddress(key, LAYOUT.flow_key.src),
      dst: formatAddress(key, LAYOUT.flow_key.dst),
      protocol: key[LAYOUT.flow_key.protocol],
    }),
    ...(srcPort || dstPort ? { srcPort, dstPort } : {}),
    packets: value.readUIntLE(LAYOUT.flow.packets, CONSTANTS.PACKET_COUNT_BITS / 8),
    lastSeen: formatTime(Number(time / SECOND) - taiOffset, Number(time % SECOND)),
  };
}

/** The busiest first. */
export async function readFlows(store: Store): Promise<Flow[]> {
  // A node that the first release set up has that release's table too.
  const inherited = await store.dump('flows', LAYOUT.flow_key.size, LAYOUT.flow.size);
  const own = await store.read((maps, { config }) => [...flowTableEntries(maps, config)]);
  if (!own) return [];
  const { taiOffset } = addon().clock();
  return [...own, ...inherited]
    .map(({ key, value }) => readFlow(key, value, taiOffset))
    .filter(({ packets }) => packets > 0)
    .sort((a, b) => b.packets - a.packets || a.flowId - b.flowId);
}
