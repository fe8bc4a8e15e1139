import { existsSync, mkdirSync } from 'node:fs';
import { IoamError } from '../../protocol/error';
import type { Hook } from '../config/types';
import { ATTACH_TYPES, addon, closing, type Descriptor, hasErrno, unless } from '../kernel/addon';
import {
  addClsact,
  findOurFilter,
  hasClsact,
  putOurFilter,
  removeClsactIfEmpty,
  removeOurFilter,
} from '../kernel/clsact';
import { type Device, listDevices } from '../kernel/devices';
import { isAllowed } from '../kernel/features';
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

/** Ahead of other tcx programs, any of which may end the chain. We never do, except to drop or redirect. */
const FIRST = 1 << 3;
const DROPS = 'drops';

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
 */
export class Attachments {
  private readonly directory: string;

  constructor(private readonly store: Store) {
    this.directory = `${store.directory}/links`;
  }

  /** Attaches what the document needs, and puts this build's programs in the place of any other. */
  async add(document: NodeDocument, build: Build, devices: readonly Device[]): Promise<void> {
    for (const point of POINTS) {
      for (const { ifindex } of attached(document).filter((item) => pointsOf(item).includes(point))) {
        const device = devices.find((candidate) => candidate.ifindex === ifindex);
        if (device) this.attach(device, point, await build.program(`ioam_${point}`));
      }
    }
    if (attached(document).length) await this.watchDrops(build);
  }

  /** Detaches all that the document does not need. */
  removeUnused(document: NodeDocument | undefined): void {
    const used = attached(document).flatMap((item) =>
      [...pointsOf(item), 'qdisc'].map((point) => `${item.ifindex}-${point}`),
    );
    if (used.length) used.push(`${DROPS}-${document?.build}`);
    // In the order of the alphabet, a qdisc comes after its filters.
    for (const name of list(this.directory).sort()) {
      const [owner, point, filter] = name.split('-');
      if (used.includes(`${owner}-${point}`)) continue;
      const path = `${this.directory}/${name}`;
      if (point === 'qdisc') removeClsactIfEmpty(this.store.netns, Number(owner));
      else if (filter) removeOurFilter(this.store.netns, Number(owner), point === 'egress');
      // Without its pin a link ends too, but only some time later.
      else if (owner !== DROPS) withPin(path, (link) => addon().detachLink(link));
      remove(path);
    }
  }

  /** How the interface's tc programs are attached, or `undefined` if any program is missing. */
  methodOn(device: Device, hook: Hook): 'tcx' | 'clsact' | undefined {
    const isLinked = (point: Point): boolean =>
      withPin(`${this.directory}/${device.ifindex}-${point}`, (link) => this.isOn(device, point, link)) ??
      false;
    const isPresent = (point: Point): boolean =>
      isLinked(point) ||
      (point !== 'xdp' && !!findOurFilter(this.store.netns, device.ifindex, point === 'egress'));
    if (!pointsOf({ hook: hook === 'tc' ? hook : 'xdp', edge: true }).every(isPresent)) return undefined;
    return isLinked('egress') ? 'tcx' : 'clsact';
  }

  watchesDrops(): boolean {
    return list(this.directory).some((name) => name.startsWith(DROPS));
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
    // A mere reader may not ask.
    const present = this.store.netns.run(() =>
      unless(['EPERM', 'ENODEV'], () => addon().programsAt(ifindex, ATTACH_TYPES[point])),
    );
    return present?.includes(programId) ?? true;
  }

  private attach(device: Device, point: Point, program: Descriptor): void {
    const path = `${this.directory}/${device.ifindex}-${point}`;
    const updated = withPin(path, (link) => {
      const isOn = this.isOn(device, point, link);
      if (!isOn) addon().detachLink(link);
      else if (addon().linkInfo(link).programId !== addon().programId(program))
        addon().updateLink(link, program);
      return isOn;
    });
    if (updated) return;
    remove(path);
    const link = existsSync(`${path}-filter`) ? undefined : this.link(device, point, program);
    if (link) closing(link, () => link.pin(path));
    else this.filter(device, point, program);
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

  private filter(device: Device, point: Point, program: Descriptor): void {
    const { netns } = this.store;
    const record = (name: string): unknown =>
      mkdirSync(`${this.directory}/${device.ifindex}-${name}`, { recursive: true });
    if (!hasClsact(netns, device)) {
      record('qdisc');
      addClsact(netns, device.ifindex);
    }
    record(`${point}-filter`);
    putOurFilter(netns, device.ifindex, point === 'egress', program);
  }

  /** A kernel that cannot do this does all the rest, and `status` says so. */
  private async watchDrops(build: Build): Promise<void> {
    const path = `${this.directory}/${DROPS}-${buildId()}`;
    if (existsSync(path) || !isAllowed('drop-reasons')) return;
    try {
      const program = await build.program('ioam_drop');
      // A tracepoint's program cannot be replaced in one step. Better to miss a drop than to report it twice.
      for (const name of list(this.directory).filter((entry) => entry.startsWith(DROPS)))
        remove(`${this.directory}/${name}`);
      closing(addon().linkTracepoint(program), (link) => link.pin(path));
    } catch (error) {
      if (!(error instanceof IoamError) && !hasErrno(error, 'EPERM', 'EINVAL', 'ENOENT', 'EOPNOTSUPP'))
        throw error;
    }
  }
}
