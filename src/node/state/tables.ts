import { addressBytes, parseAddress } from '../../protocol/address';
import { ONES_24, ONES_32, ONES_64 } from '../../protocol/event';
import { TIMESTAMP_FORMATS } from '../../protocol/timestamp';
import { TRACE_BITS } from '../../protocol/trace-type';
import { schemaBytes } from '../config/items';
import type { Hook, Namespace } from '../config/types';
import { addon, type Descriptors } from '../kernel/addon';
import { LIMITS } from '../limits';
import type { NodeDocument } from './document';
import { flowGroups } from './flow-table';
import { CONSTANTS, LAYOUT, word } from './layout';
import { compileRoutes } from './route-tables';

/** A document in the form that the programs read, for the bank of one generation. */
export interface Tables {
  generation: number;
  config: Buffer;
  routes: Buffer;
  ranges: Buffer;
  snapshots: Buffer;
}

const HOOK_FLAGS: Record<Hook, number> = {
  tc: 0,
  xdp: CONSTANTS.INTERFACE_XDP,
  'xdp-forward': CONSTANTS.INTERFACE_XDP | CONSTANTS.INTERFACE_FORWARDS,
};

/** Returns the number of each key's entry. With the most keys, about one multiplier in fifty will do. */
function writePerfectHash(bytes: Buffer, keys: readonly number[]): number[] {
  const lowBytes = keys.map((key) => key & 0xff);
  const free = Array.from({ length: 256 }, (_, entry) => entry).filter((entry) => !lowBytes.includes(entry));
  const entries = lowBytes.map((low, index) =>
    lowBytes.indexOf(low) === index ? low : (free.pop() as number),
  );
  for (let multiplier = 0x9e3779b1; ; multiplier = (Math.imul(multiplier, 0x2c9277b5) + 0x3c6ef372) >>> 0) {
    const slots = keys.map((key) => Math.imul(key, multiplier) >>> (32 - CONSTANTS.SLOT_BITS));
    if (new Set(slots).size < keys.length) continue;
    bytes.writeUInt32LE(multiplier, LAYOUT.perfect_hash.multiplier);
    for (const [index, slot] of slots.entries()) bytes[LAYOUT.perfect_hash.slots + slot] = entries[index];
    return entries;
  }
}

function writeInterfaces(config: Buffer, document: NodeDocument): void {
  const attached = document.config.interfaces.flatMap(({ name, edge, hook }) => {
    const binding = document.bindings.find((candidate) => candidate.name === name);
    return binding
      ? [{ ...binding, flags: binding.flags | HOOK_FLAGS[hook] | (edge ? CONSTANTS.INTERFACE_EDGE : 0) }]
      : [];
  });
  // An empty entry must match nothing, not even the ifindex 0 of "none".
  config.fill(
    0xff,
    LAYOUT.config.interfaces,
    LAYOUT.config.interfaces + LIMITS.interfaces * LAYOUT.interface.size,
  );
  const entries = writePerfectHash(
    config.subarray(LAYOUT.config.interface_hash),
    attached.map(({ ifindex }) => ifindex),
  );
  attached.forEach(({ ifindex, id, idWide, flags }, index) => {
    const bytes = config.subarray(LAYOUT.config.interfaces + entries[index] * LAYOUT.interface.size);
    bytes.writeUInt32LE(ifindex, LAYOUT.interface.ifindex);
    bytes.writeUInt32LE(idWide, LAYOUT.interface.id_wide);
    bytes.writeUInt16LE(id, LAYOUT.interface.id);
    bytes.writeUInt16LE(flags, LAYOUT.interface.flags);
  });
  const { INTERFACE_EDGE: EDGE, INTERFACE_OVERLAY: OVERLAY } = CONSTANTS;
  config[LAYOUT.config.has_edge] = Number(attached.some(({ flags }) => flags & EDGE));
  config[LAYOUT.config.has_overlay_in_core] = Number(
    attached.some(({ flags }) => (flags & (EDGE | OVERLAY)) === OVERLAY),
  );
}

function writeNamespaces(config: Buffer, document: NodeDocument, bank: number): void {
  const { namespaces, schemas } = document.config;
  const write = (offset: number, namespace: Namespace): void => {
    const at = LAYOUT.ioam_namespace;
    const schema = schemas.findIndex(({ id }) => id === namespace.schema);
    config.writeUInt32LE(namespace.id, offset + at.id);
    config.writeUInt32LE(namespace.data ?? ONES_32, offset + at.data);
    config.writeBigUInt64LE(namespace.wide ?? ONES_64, offset + at.data_wide);
    config.writeUInt32LE(TIMESTAMP_FORMATS.indexOf(namespace.timestamp), offset + at.timestamp_format);
    config.writeUInt32LE(namespace.schema ?? ONES_24, offset + at.schema_id);
    if (schema < 0) return;
    config.writeUInt32LE(bank * LIMITS.schemas + schema, offset + at.snapshot_index);
    config.writeUInt32LE((schemaBytes(schemas[schema]).length + 3) & ~3, offset + at.snapshot_length);
  };
  write(
    LAYOUT.config.default_namespace,
    namespaces.find(({ id }) => id === 0) ?? { id: 0, timestamp: 'posix' },
  );
  const entries = writePerfectHash(
    config.subarray(LAYOUT.config.namespace_hash),
    namespaces.map(({ id }) => id),
  );
  for (const [index, namespace] of namespaces.entries())
    write(LAYOUT.config.namespaces + entries[index] * LAYOUT.ioam_namespace.size, namespace);
}

function writeExports(config: Buffer, document: NodeDocument): void {
  const ports = document.config.node.exportPorts ?? [];
  const targets = [...ports.map((port) => ({ address: '::', port })), ...document.collectors];
  config.writeUInt32LE(targets.length, LAYOUT.config.export_count);
  targets.forEach(({ address, port }, index) => {
    const offset = LAYOUT.config.exports + index * LAYOUT.export_target.size;
    config.set(addressBytes(parseAddress(address)), offset + LAYOUT.export_target.address);
    config.writeUInt32LE(port, offset + LAYOUT.export_target.port);
  });
}

/** A CPU takes a millisecond's worth at a time, so that CPUs rarely meet at the shared bucket. */
function writeRateLimit(config: Buffer, perSecond: number): void {
  if (perSecond === 0) return;
  const lease = Math.min(1024, Math.ceil(perSecond / 1000));
  config.writeUInt32LE(lease, LAYOUT.config.lease_events);
  config.writeUInt32LE(Math.floor((lease * 1e9) / perSecond), LAYOUT.config.lease_ns);
}

export function compileTables(document: NodeDocument, generation: number, netCookie: bigint): Tables {
  const bank = generation & 1;
  const { routes, ranges, rangeCounts } = compileRoutes(document, bank);
  const { schemas } = document.config;
  const snapshots = Buffer.alloc(schemas.length * LAYOUT.snapshot.size);
  for (const [index, schema] of schemas.entries())
    snapshots.set(schemaBytes(schema), index * LAYOUT.snapshot.size);

  const config = Buffer.alloc(LAYOUT.config.size);
  const asksForDelay = document.config.routes.some(
    ({ traceType }) => Number(traceType) & TRACE_BITS['transit-delay'],
  );
  config.writeUInt32LE(generation, LAYOUT.config.generation);
  config.writeUInt32LE(document.id, LAYOUT.config.node_id);
  config.writeBigUInt64LE(document.idWide, LAYOUT.config.node_id_wide);
  config.writeBigUInt64LE(document.token, LAYOUT.config.token);
  config.writeBigUInt64LE(netCookie, LAYOUT.config.net_cookie);
  config.writeUInt32LE(flowGroups(document.config), LAYOUT.config.flow_groups);
  config.writeUInt16LE(rangeCounts.ipv6, LAYOUT.config.range_count);
  config.writeUInt16LE(rangeCounts.ipv4, LAYOUT.config.ipv4_range_count);
  config[LAYOUT.config.times_all_arrivals] = Number(asksForDelay);
  config[LAYOUT.config.has_tunnel_device] = Number(document.hasTunnelDevice ?? false);
  writeRateLimit(config, document.config.node.eventRateLimit);
  writeExports(config, document);
  writeInterfaces(config, document);
  writeNamespaces(config, document, bank);
  return { generation, config, routes, ranges, snapshots };
}

export async function writeTables(maps: Descriptors, tables: Tables): Promise<void> {
  const bank = tables.generation & 1;
  await addon().mapFill(maps.routes, bank * LIMITS.routes, tables.routes);
  await addon().mapFill(maps.ranges, bank * CONSTANTS.MAX_RANGES, tables.ranges);
  await addon().mapFill(maps.snapshots, bank * LIMITS.schemas, tables.snapshots);
  // Both banks are one value, so the one in force is written over with the same bytes.
  const configs = addon().mapLookup(maps.configs, word(0)) as Buffer;
  configs.set(tables.config, bank * LAYOUT.config.size);
  addon().mapUpdate(maps.configs, word(0), configs);
}
