import { renameSync } from 'node:fs';
import { closeAll, type Descriptor, type Descriptors } from '../kernel/addon';
import { list, remove } from './bpffs';
import { buildId, createMaps, loadPrograms, type ObjectName, probeFeatures } from './objects';
import { openAll, pinAll, type Store, waitForPrograms } from './store';

export type ProgramName = 'ioam_ingress' | 'ioam_egress' | 'ioam_xdp' | 'ioam_drop' | 'ioam_drop_spare';

const OBJECTS: Record<ProgramName, ObjectName> = {
  ioam_ingress: 'tc',
  ioam_egress: 'tc',
  ioam_xdp: 'xdp',
  ioam_drop: 'drop',
  ioam_drop_spare: 'drop',
};

/** This release's programs on one node, each loaded when it is first needed, and the tables that they read. */
export class Build {
  private readonly programs: Descriptors = {};
  private readonly twins: Descriptors = {};
  private features?: number;

  private constructor(
    private readonly store: Store,
    private readonly directory: string,
    private readonly lasting: Descriptors,
    readonly tables: Descriptors,
  ) {}

  /** Under the node's lock. */
  static async open(store: Store, lasting: Descriptors): Promise<Build> {
    const directory = `${store.directory}/builds/${buildId()}`;
    const pinned = openAll(`${directory}/tables`);
    const tables = pinned ?? (await createMaps(lasting));
    if (!pinned) pinAll(`${directory}/tables`, tables);
    return new Build(store, directory, lasting, tables);
  }

  async program(name: ProgramName): Promise<Descriptor> {
    const object = OBJECTS[name];
    if (!this.programs[name])
      Object.assign(this.programs, openAll(`${this.directory}/${object}`) ?? (await this.loadAndPin(object)));
    return this.programs[name];
  }

  /** A new copy of a program, which lasts only while it is attached. */
  async twin(name: ProgramName): Promise<Descriptor> {
    if (!this.twins[name]) Object.assign(this.twins, await this.load(OBJECTS[name]));
    return this.twins[name];
  }

  waitForPrograms(): Promise<void> {
    return waitForPrograms(this.lasting);
  }

  private async load(object: ObjectName): Promise<Descriptors> {
    this.features ??= await probeFeatures();
    return loadPrograms(object, { ...this.lasting, ...this.tables }, this.features);
  }

  private async loadAndPin(object: ObjectName): Promise<Descriptors> {
    const programs = await this.load(object);
    pinAll(`${this.directory}/${object}`, programs);
    return programs;
  }

  removeOthers(): void {
    const builds = `${this.store.directory}/builds`;
    for (const name of list(builds).filter((id) => id !== buildId())) {
      // Out of its place first, so that a half-removed build is never opened.
      remove(`${builds}/removed`);
      if (name !== 'removed') renameSync(`${builds}/${name}`, `${builds}/removed`);
    }
    remove(`${builds}/removed`);
  }

  close(): void {
    closeAll(this.programs);
    closeAll(this.twins);
    closeAll(this.tables);
  }
}
