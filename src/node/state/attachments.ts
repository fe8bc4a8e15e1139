import { existsSync, mkdirSync, renameSync } from 'node:fs';
import { IoamError } from '../../protocol/error';
import type { Hook } from '../config/types';
import { ATTACH_TYPES, addon, closing, type Descriptor, hasErrno, unless } from '../kernel/addon';
import { addClsact, FilterChain, hasClsact, removeClsactIfEmpty } from '../kernel/clsact';
import { type Device, listDevices } from '../kernel/devices';
import { isAllowed } from '../kernel/features';
import { filterName } from '../kernel/tc';
import { type Direction, programName, tcxPrograms } from '../kernel/tcx';
import { list, remove, withPin } from './bpffs';
import type { Build } from './build';
import type { NodeDocument } from './document';
import { buildId } from './objects';
import type { Store } from './store';

type Point = keyof typeof ATTACH_TYPES;

interface Attached {
  ifindex: number;
  hook: Hook;
  edge: boolean;
}

/** Another's program or filter that runs before ours, and so can hide packets from it. */
export interface ProgramAhead {
  direction: 'ingress' | 'egress';
  /** Such as "the tcx program 71" or "the u32 filter of priority 1". */
  name: string;
  /** Whether `refresh` puts ours in front of it. */
  passable: boolean;
}

/** Ahead of other tcx programs, any of which may end the chain. We never do, except to drop or redirect. */
const FIRST = 1 << 3;
const DROPS = 'drops';

/** In the order in which they must run. Every release takes a name with a second hyphen for a filter's. */
const dropLinks = (build?: string): string[] => [`${DROPS}-${build}`, `${DROPS}-${build}_spare`];

/** From a packet's last to its first, since each program finishes what the one before it leaves. */
const POINTS: readonly Point[] = ['egress', 'ingress', 'xdp'];

/** XDP leaves to tc ingress whatever needs the kernel's buffer. At an edge, only `xdp-forward` has such a need. */
function pointsOf({ hook, edge }: Omit<Attached, 'ifindex'>): Point[] {
  if (hook === 'tc') return ['egress', 'ingress'];
  return hook === 'xdp' && edge ? ['egress', 'xdp'] : [...POINTS];
}

function attached(document: NodeDocument | undefined): Attached[] {
  return (document?.config.interfaces ?? []).flatMap(({ name, hook, edge }) =>
    (document?.bindings ?? [])
      .filter((binding) => binding.name === name)
      .map(({ ifindex }) => ({ ifindex, hook, edge })),
  );
}

function refusedXdp(device: Device, cause: unknown): IoamError {
  if (hasErrno(cause, 'EBUSY', 'EEXIST')) {
    return new IoamError(
      'IN_USE',
      `${device.name} already has an XDP program, which stays; use --hook tc, or remove it first`,
      { cause },
    );
  }
  const reason = hasErrno(cause, 'ERANGE', 'EINVAL')
    ? `perhaps because of its MTU of ${device.mtu}`
    : (cause as Error).message;
  return new IoamError(
    'UNSUPPORTED',
    `${device.name} does not take an XDP program (${reason}); use --hook tc`,
    { cause },
  );
}

/**
 * Where the node's programs are attached. links/IFINDEX-POINT is a pinned link. A clsact filter has no pin, so
 * the directories IFINDEX-POINT-filter and IFINDEX-qdisc record what we are about to add, before we add it.
 * IFINDEX-new_POINT is a link on its way to the front. Every release detaches one that a killed command has left.
 */
export class Attachments {
  private readonly directory: string;

  constructor(private readonly store: Store) {
    this.directory = `${store.directory}/links`;
  }

  /** Attaches what the document needs, in front of others' programs, and puts this build's programs in the place of any other. */
  async add(document: NodeDocument, build: Build, devices: readonly Device[]): Promise<void> {
    for (const point of POINTS) {
      for (const { ifindex } of attached(document).filter((item) => pointsOf(item).includes(point))) {
        const device = devices.find((candidate) => candidate.ifindex === ifindex);
        if (device) await this.attach(device, point, build);
      }
    }
    if (attached(document).length) await this.watchDrops(build);
  }

  /** Detaches all that the document does not need. */
  removeUnused(document: NodeDocument | undefined): void {
    const used = attached(document).flatMap((item) =>
      [...pointsOf(item), 'qdisc'].map((point) => `${item.ifindex}-${point}`),
    );
    if (used.length) used.push(...dropLinks(document?.build));
    // In the order of the alphabet, a qdisc comes after its filters.
    for (const name of list(this.directory).sort()) {
      const [owner, point, filter] = name.split('-');
      if (used.includes(`${owner}-${point}`)) continue;
      const path = `${this.directory}/${name}`;
      if (point === 'qdisc') removeClsactIfEmpty(this.store.netns, Number(owner));
      else if (filter) this.filters(Number(owner), point as Direction).removeOurs();
      // Without its pin a link ends too, but only some time later.
      else if (owner !== DROPS) withPin(path, (link) => addon().detachLink(link));
      remove(path);
    }
  }

  /**
   * How the interface's tc programs are attached, or `undefined` if any program is missing. Without `edge`, only
   * those count that every release attaches for the hook.
   */
  methodOn(device: Device, hook: Hook, edge?: boolean): 'tcx' | 'clsact' | undefined {
    const isLinked = (point: Point): boolean =>
      withPin(this.pathOf(device, point), (link) => this.isOn(device, point, link)) ?? false;
    const isPresent = (point: Point): boolean =>
      isLinked(point) || (point !== 'xdp' && this.filters(device.ifindex, point).hasOurs());
    const needed = pointsOf(
      edge === undefined ? { hook: hook === 'tc' ? hook : 'xdp', edge: true } : { hook, edge },
    );
    if (!needed.every(isPresent)) return undefined;
    return isLinked('egress') ? 'tcx' : 'clsact';
  }

  programsAhead(device: Device): ProgramAhead[] {
    return (['ingress', 'egress'] as const).flatMap((direction) => {
      const isFilter = existsSync(`${this.pathOf(device, direction)}-filter`);
      // Every tcx program runs before any filter.
      const { ahead, behind } = this.otherPrograms(device, direction);
      const programs = isFilter ? behind : ahead;
      const filters = isFilter ? this.filters(device.ifindex, direction).ahead() : [];
      return [
        ...programs.map((id) => ({ direction, name: programName(id), passable: !isFilter })),
        ...filters.map(({ filter, passable }) => ({ direction, name: filterName(filter), passable })),
      ];
    });
  }

  /** The IDs of others' tcx programs. Where we have no link, all are `behind` the one that we would add. */
  otherPrograms(device: Device, direction: Direction): { ahead: number[]; behind: number[] } {
    const ours = withPin(this.pathOf(device, direction), (link) => addon().linkInfo(link).programId);
    const all = tcxPrograms(this.store.netns, device.ifindex, direction) ?? [];
    const place = all.indexOf(ours ?? 0);
    return { ahead: all.slice(0, Math.max(0, place)), behind: all.slice(place + 1) };
  }

  watchesDrops(): boolean {
    return list(this.directory).some((name) => name.startsWith(DROPS));
  }

  private pathOf({ ifindex }: Device, name: string): string {
    return `${this.directory}/${ifindex}-${name}`;
  }

  private filters(ifindex: number, direction: Direction): FilterChain {
    return new FilterChain(this.store.netns, ifindex, direction === 'egress');
  }

  /** The index alone does not tell: a link goes with its device to another namespace, and frees the index here. */
  private isOn(device: Device, point: Point, link: Descriptor): boolean {
    const { ifindex, programId } = addon().linkInfo(link);
    if (ifindex !== device.ifindex) return false;
    if (point === 'xdp') {
      const runsIt = (seen: Device): boolean => seen.ifindex === ifindex && seen.xdp?.programId === programId;
      // The program may have been replaced since the device was looked at.
      return runsIt(device) || listDevices(this.store.netns).some(runsIt);
    }
    return tcxPrograms(this.store.netns, ifindex, point)?.includes(programId) ?? true;
  }

  private async attach(device: Device, point: Point, build: Build): Promise<void> {
    const path = this.pathOf(device, point);
    const program = await build.program(`ioam_${point}`);
    const isOn = withPin(path, (link) => this.isOn(device, point, link));
    if (isOn) {
      if (point !== 'xdp' && this.otherPrograms(device, point).ahead.length)
        this.moveToFront(device, point, await build.twin(`ioam_${point}`));
      return withPin(path, (link) => {
        if (addon().linkInfo(link).programId !== addon().programId(program))
          addon().updateLink(link, program);
      });
    }
    withPin(path, (link) => addon().detachLink(link));
    remove(path);
    const link = existsSync(`${path}-filter`) ? undefined : this.link(device, point, program);
    if (link) closing(link, () => link.pin(path));
    else if (point !== 'xdp') await this.filter(device, point, program, build);
  }

  /**
   * A link cannot move, and one program cannot be in a chain twice. So its twin goes in front before the old link
   * ends. Meanwhile a packet may pass both, and the second finds nothing left to do.
   */
  private moveToFront(device: Device, direction: Direction, twin: Descriptor): void {
    const [path, draft] = [direction, `new_${direction}`].map((name) => this.pathOf(device, name));
    // The chain may be full. Ours then stays where it is, and `status` says so.
    const link = unless(['ERANGE'], () => this.link(device, direction, twin));
    if (!link) return;
    closing(link, () => {
      withPin(draft, (leftOver) => addon().detachLink(leftOver));
      remove(draft);
      link.pin(draft);
    });
    withPin(path, (old) => {
      renameSync(draft, path);
      addon().detachLink(old);
    });
  }

  /** `undefined` on a kernel without tcx. */
  private link(device: Device, point: Point, program: Descriptor): Descriptor | undefined {
    const create = (flags: number): Descriptor =>
      this.store.netns.run(() => addon().createLink(program, device.ifindex, ATTACH_TYPES[point], flags));
    if (point !== 'xdp') return isAllowed('tcx') ? unless(['EINVAL'], () => create(FIRST)) : undefined;
    try {
      return create(0);
    } catch (error) {
      throw hasErrno(error, 'EPERM') ? error : refusedXdp(device, error);
    }
  }

  private async filter(
    device: Device,
    direction: Direction,
    program: Descriptor,
    build: Build,
  ): Promise<void> {
    const { netns } = this.store;
    const record = (name: string): unknown => mkdirSync(this.pathOf(device, name), { recursive: true });
    if (!hasClsact(netns, device)) {
      record('qdisc');
      addClsact(netns, device.ifindex);
    }
    record(`${direction}-filter`);
    await this.filters(device.ifindex, direction).put(program, () => build.waitForPrograms());
  }

  /** A kernel that cannot do this does all the rest, and `status` says so. */
  private async watchDrops(build: Build): Promise<void> {
    const paths = dropLinks(buildId()).map((name) => `${this.directory}/${name}`);
    if (paths.every((path) => existsSync(path)) || !isAllowed('drop-reasons')) return;
    try {
      // New copies, since a link ends some time after its pin, and older kernels take no program twice.
      const programs = [await build.twin('ioam_drop'), await build.twin('ioam_drop_spare')];
      // A tracepoint's program cannot be replaced in one step. Better to miss a drop than to report it twice.
      const former = list(this.directory).filter((name) => name.startsWith(DROPS));
      for (const name of former) remove(`${this.directory}/${name}`);
      if (former.length > 0) await build.waitForPrograms();
      for (const [index, program] of programs.entries())
        closing(addon().linkTracepoint(program), (link) => link.pin(paths[index]));
    } catch (error) {
      if (!(error instanceof IoamError) && !hasErrno(error, 'EPERM', 'EINVAL', 'ENOENT', 'EOPNOTSUPP'))
        throw error;
    }
  }
}
