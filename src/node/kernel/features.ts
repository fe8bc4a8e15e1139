import { addon } from './addon';

/** What newer kernels have. IOAMCTL_WITHOUT, a list between commas, makes ioamctl do without them. */
export type Feature = 'tcx' | 'direct-reads' | 'drop-reasons';

export function isAllowed(feature: Feature): boolean {
  return !process.env.IOAMCTL_WITHOUT?.split(',').includes(feature);
}

let castsPointers: boolean | undefined;

export function hasDirectReads(): boolean {
  castsPointers ??= addon().kernelHasFunction('bpf_rdonly_cast');
  return castsPointers && isAllowed('direct-reads');
}
