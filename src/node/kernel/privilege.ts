import { readFileSync } from 'node:fs';
import { IoamError } from '../../protocol/error';

const BITS = { CAP_NET_ADMIN: 12n, CAP_SYS_ADMIN: 21n, CAP_PERFMON: 38n, CAP_BPF: 39n } as const;
export type Capability = keyof typeof BITS;

export const TO_READ: Capability[] = ['CAP_BPF'];
export const TO_CHANGE: Capability[] = ['CAP_BPF', 'CAP_NET_ADMIN', 'CAP_PERFMON'];

export function missingCapabilities(needed: readonly Capability[]): Capability[] {
  const effective = BigInt(
    `0x${/^CapEff:\s*(\w+)/m.exec(readFileSync('/proc/self/status', 'latin1'))?.[1] ?? 0}`,
  );
  const has = (name: Capability): boolean => ((effective >> BITS[name]) & 1n) === 1n;
  // The kernel takes CAP_SYS_ADMIN in place of the two that were split from it.
  return needed.filter((name) => !has(name) && !(name !== 'CAP_NET_ADMIN' && has('CAP_SYS_ADMIN')));
}

export function requireCapabilities(needed: readonly Capability[], doing: string): void {
  const missing = missingCapabilities(needed);
  if (missing.length === 0) return;
  throw new IoamError(
    'PERMISSION_DENIED',
    `permission denied: ${doing} needs ${missing.join(', ')}; run as root (sudo)`,
  );
}
