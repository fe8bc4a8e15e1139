import { existsSync } from 'node:fs';
import { version } from 'node:os';
import { invalid, quote } from '../../protocol/error';
import { addon } from './addon';

const KERNEL_BTF = '/sys/kernel/btf/vmlinux';

/** What not every kernel has. IOAMCTL_WITHOUT, a list between commas, makes ioamctl do without them. */
export type Feature = 'tcx' | 'direct-reads' | 'drop-reasons' | 'softirq-lock' | 'buffer-addresses';

export function isAllowed(feature: Feature): boolean {
  return !process.env.IOAMCTL_WITHOUT?.split(',').includes(feature);
}

let castsPointers: boolean | undefined;

export function hasDirectReads(): boolean {
  castsPointers ??= addon().kernelHasFunction('bpf_rdonly_cast');
  return castsPointers && isAllowed('direct-reads');
}

/** Whether one hook ends before the next begins on a CPU. A real-time kernel does not say, and may not see to it. */
export function hasSoftirqLock(): boolean {
  return !version().includes('PREEMPT_RT') && isAllowed('softirq-lock');
}

/**
 * The file that says where the kernel's fields are. Unless it is named, libbpf looks for an absent type in the
 * modules too, which needs CAP_SYS_ADMIN, and before 1.3 it gives up when it is refused.
 */
export function btfPath(): string | undefined {
  const chosen = process.env.IOAMCTL_BTF;
  if (!chosen) return existsSync(KERNEL_BTF) ? KERNEL_BTF : undefined;
  if (existsSync(chosen)) return chosen;
  throw invalid(`IOAMCTL_BTF names ${quote(chosen)}, which does not exist; unset it to use the kernel's own`);
}
