import { ATTACH_TYPES, addon, unless } from './addon';
import type { Netns } from './netns';

export type Direction = 'ingress' | 'egress';

/** The IDs of a device's tcx programs, in the order in which they run. A mere reader may not ask. */
export function tcxPrograms(netns: Netns, ifindex: number, direction: Direction): number[] | undefined {
  return netns.run(() =>
    unless(['EPERM', 'ENODEV', 'EINVAL'], () => addon().programsAt(ifindex, ATTACH_TYPES[direction])),
  );
}

/** By the ID that `bpftool prog show id` takes, since asking for its name needs CAP_SYS_ADMIN. */
export function programName(id: number): string {
  return `the tcx program ${id}`;
}
