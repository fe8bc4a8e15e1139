import { createHash } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { hostname } from 'node:os';

/** The paper's exporter puts every node in this one. */
const ULIEGE_DOMAIN = 1;
/** Keeps a made-up domain apart from every 24-bit node ID. */
const DERIVED_BIT = 0x8000_0000;

interface NodeIdentity {
  id: number | null;
  idWide: bigint | null;
  /** Tells the network namespaces of one machine apart. */
  netns: bigint;
}

function machineId(): string {
  try {
    return readFileSync('/etc/machine-id', 'utf8');
  } catch {
    return '';
  }
}

export function observationDomainOf(
  settings: { observationDomain?: number; format: string },
  { id, idWide, netns }: NodeIdentity,
): number {
  if (settings.observationDomain !== undefined) return settings.observationDomain;
  if (settings.format === 'uliege') return ULIEGE_DOMAIN;
  // Domain 0 means "none" (RFC 7011, 3.1), so node 0 is treated as one without an ID.
  if (id) return id;
  const source = idWide === null ? [machineId(), hostname(), netns].join('\0') : String(idWide);
  return (createHash('sha256').update(source).digest().readUInt32BE() | DERIVED_BIT) >>> 0;
}
