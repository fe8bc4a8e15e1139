import { IoamError } from '../../protocol/error';
import { toJson } from '../../protocol/values';
import type { Config } from '../config/types';
import { addon, type Descriptors } from '../kernel/addon';
import { CONSTANTS, LAYOUT, word } from './layout';

/** The version of all that a node keeps in the kernel: the document, the lasting maps and the event record. */
export const LAYOUT_VERSION = 1;

export interface Collector {
  address: string;
  port: number;
}

/** What an interface that the configuration names was found to be. */
export interface Binding {
  name: string;
  ifindex: number;
  /** The IDs in force, from the configuration or else the sysctls. All ones is "unavailable". */
  id: number;
  idWide: number;
  /** Of `enum interface_flag`, those that the configuration does not give. */
  flags: number;
}

/** Everything that the datapath's tables are compiled from. It is stored beside them, as JSON. */
export interface NodeDocument {
  layout: number;
  /** The programs that the tables are for. */
  build: string;
  config: Config;
  collectors: Collector[];
  id: number;
  idWide: bigint;
  token: bigint;
  bindings: Binding[];
  /** For routes without `tunsrc`. */
  tunnelSources: { tundst: string; tunsrc: string }[];
  /** Whether an ip6tnl device is up, which may be the end of a marked tunnel. The first release does not say. */
  hasTunnelDevice?: boolean;
}

const CHUNK = LAYOUT.document_chunk.size;

function chunkKey(generation: number, index: number): Buffer {
  return word((generation & 1) * CONSTANTS.MAX_DOCUMENT_CHUNKS + index);
}

export function readGeneration(maps: Descriptors): number {
  return addon().mapLookup(maps.generation, word(0))?.readUInt32LE() ?? 0;
}

/** The text ends at the first zero byte. */
function readText(maps: Descriptors, generation: number): string {
  const chunks: Buffer[] = [];
  for (let index = 0; index < CONSTANTS.MAX_DOCUMENT_CHUNKS; index++) {
    const chunk = addon().mapLookup(maps.document, chunkKey(generation, index)) ?? Buffer.alloc(1);
    const end = chunk.indexOf(0);
    chunks.push(end < 0 ? chunk : chunk.subarray(0, end));
    if (end >= 0) break;
  }
  return Buffer.concat(chunks).toString();
}

function parseDocument(text: string): NodeDocument {
  const document = JSON.parse(text) as NodeDocument;
  if (document.layout > LAYOUT_VERSION) {
    throw new IoamError(
      'INCOMPATIBLE_STATE',
      `a newer ioamctl set this node up (state layout ${document.layout}; this one knows ${LAYOUT_VERSION}); use that release, or reset the node with it`,
    );
  }
  const { node, namespaces } = document.config;
  document.idWide = BigInt(document.idWide);
  document.token = BigInt(document.token);
  if (node.idWide !== undefined) node.idWide = BigInt(node.idWide);
  for (const namespace of namespaces)
    if (namespace.wide !== undefined) namespace.wide = BigInt(namespace.wide);
  return document;
}

/** Needs no lock: if a change gets in between, it reads again. `undefined` before the first change. */
export function readDocument(maps: Descriptors): NodeDocument | undefined {
  for (;;) {
    const generation = readGeneration(maps);
    const text = readText(maps, generation);
    if (generation === readGeneration(maps)) return generation === 0 ? undefined : parseDocument(text);
  }
}

export function writeDocument(maps: Descriptors, generation: number, document: NodeDocument): void {
  const text = Buffer.from(toJson(document));
  let index = 0;
  for (; index * CHUNK <= text.length; index++) {
    const chunk = Buffer.alloc(CHUNK);
    text.copy(chunk, 0, index * CHUNK);
    addon().mapUpdate(maps.document, chunkKey(generation, index), chunk);
  }
  while (
    index < CONSTANTS.MAX_DOCUMENT_CHUNKS &&
    addon().mapDelete(maps.document, chunkKey(generation, index))
  )
    index++;
}
