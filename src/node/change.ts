import { invalid } from '../protocol/error';
import { warningsOfChange, warningsOfOffloads, warningsOfOrder } from './change-warnings';
import { checkWhole, diffConfig, emptyConfig } from './config/config';
import type { Change, Config } from './config/types';
import { addon, closeAll, type Descriptors } from './kernel/addon';
import { type Device, listDevices } from './kernel/devices';
import { requireCapabilities, TO_CHANGE } from './kernel/privilege';
import { followRenames, resolve } from './resolve';
import { Attachments } from './state/attachments';
import { Build } from './state/build';
import {
  type Collector,
  type NodeDocument,
  readDocument,
  readGeneration,
  writeDocument,
} from './state/document';
import { keepFlowTable, offerFlowTable } from './state/flow-table';
import { word } from './state/layout';
import { buildId } from './state/objects';
import { harmfulOffloads, type Offload, Offloads } from './state/offloads';
import { type Store, waitForPrograms } from './state/store';
import { compileTables, type Tables, writeTables } from './state/tables';
import { mixedStacks, sentence } from './warnings';

/** What a call changed, and what its caller may not expect of that. */
export interface ChangeResult {
  changes: Change[];
  warnings: string[];
}

export interface Edit {
  /** Returns the configuration that is wanted. It may throw, and must not alter `present`. */
  config(present: Config, devices: readonly Device[]): Config;
  /** Whether every interface must exist, also one that was configured and has gone since. */
  strict?: boolean;
  collectors?: Collector[];
}

interface Plan {
  present: Config;
  changes: Change[];
  document: NodeDocument;
  tables: Tables;
  devices: Device[];
  offloads: Offload[];
}

/** A breach that came about by other means must not block the changes that mend it. */
function checkBoundary(present: Config, wanted: Config, devices: readonly Device[]): void {
  const [known, breaches] = [present, wanted].map((config) => mixedStacks(config, devices).map(sentence));
  const added = breaches.find((breach) => !known.includes(breach));
  if (added) throw invalid(added);
}

/** Everything that can be checked, before anything is changed. */
function plan(store: Store, edit: Edit, stored: NodeDocument | undefined, generation: number): Plan {
  const devices = listDevices(store.netns);
  const previous = stored && followRenames(store, stored, devices);
  const present = previous?.config ?? emptyConfig();
  const wanted = edit.config(present, devices);
  checkWhole(wanted);
  checkBoundary(present, wanted, devices);
  const known = edit.strict
    ? []
    : [...present.interfaces.map(({ name }) => name), ...present.routes.flatMap(({ dev }) => dev ?? [])];
  const document = resolve(store.netns, wanted, devices, previous, new Set(known));
  document.collectors = edit.collectors ?? document.collectors;
  const changes = diffConfig(present, wanted);
  // The generation is never 0 again, which stands for "no document".
  const tables = compileTables(document, generation === 2 ** 32 - 1 ? 2 : generation + 1, store.netns.cookie);
  const offloads = harmfulOffloads(store.netns, wanted, devices);
  return { present, document, tables, devices, offloads, changes };
}

function warningsOf(store: Store, { present, document, devices, offloads, changes }: Plan): string[] {
  return [
    ...warningsOfChange(store, devices, present, document.config, changes),
    ...warningsOfOffloads(new Offloads(store).toTurnOff(offloads)),
  ];
}

/**
 * Programs on an interface do nothing until the tables name it. So they are attached first, one write then
 * puts the whole change in force, and what is no longer used goes last. Killed at any step, the node has the old
 * configuration or the new one, and the next change tidies up.
 */
async function carryOut(
  store: Store,
  maps: Descriptors,
  previous: NodeDocument | undefined,
  { document, tables, devices, offloads }: Plan,
): Promise<void> {
  const attachments = new Attachments(store);
  const cards = new Offloads(store);
  const build = await Build.open(store, maps);
  const putInForce = async (): Promise<void> => {
    await offerFlowTable(store, maps, (previous ?? document).config);
    await offerFlowTable(store, maps, document.config, [tables.generation & 1]);
    // New programs take over with the configuration that is in force.
    if (previous && previous.build !== document.build) {
      await writeTables(build.tables, compileTables(previous, readGeneration(maps), store.netns.cookie));
      await attachments.add(previous, build, devices);
    }
    await attachments.add(document, build, devices);
    cards.turnOff(offloads);
    await writeTables(build.tables, tables);
    writeDocument(maps, tables.generation, document);
    addon().mapUpdate(maps.generation, word(0), word(tables.generation));
  };
  const undo = async (error: unknown): Promise<never> => {
    attachments.removeUnused(previous && { ...previous, build: document.build });
    cards.restoreAllBut(previous ? harmfulOffloads(store.netns, previous.config, devices) : []);
    if (previous) await keepFlowTable(store, maps, previous.config);
    else store.destroy();
    throw error;
  };
  try {
    await putInForce().catch(undo);
    await waitForPrograms(maps);
  } finally {
    build.close();
  }
  attachments.removeUnused(document);
  cards.restoreAllBut(offloads);
  build.removeOthers();
  await keepFlowTable(store, maps, document.config);
}

export async function changeNode(store: Store, edit: Edit): Promise<ChangeResult> {
  requireCapabilities(TO_CHANGE, 'changing a node');
  // So that bad input does not even mount the file system.
  if (!store.exists()) plan(store, edit, undefined, 0);
  return store.locked(async () => {
    let maps = store.openMaps();
    try {
      const previous = maps && readDocument(maps);
      const planned = plan(store, edit, previous, maps ? readGeneration(maps) : 0);
      const warnings = warningsOf(store, planned);
      maps ??= await store.create();
      await store.migrate(maps);
      await carryOut(store, maps, previous, planned);
      warnings.push(...warningsOfOrder(store, planned.document.config, planned.devices));
      return { changes: planned.changes, warnings };
    } finally {
      closeAll(maps ?? {});
    }
  });
}

export async function previewChange(store: Store, edit: Edit): Promise<ChangeResult> {
  const planned = plan(store, edit, await store.read((_maps, document) => document), 0);
  return { changes: planned.changes, warnings: warningsOf(store, planned) };
}

export async function resetNode(store: Store): Promise<void> {
  requireCapabilities(TO_CHANGE, 'changing a node');
  if (!store.exists()) return store.sweep();
  await store.locked(async () => {
    // Marking stops everywhere first, or a marked packet could leave by an edge that is already detached.
    // That needs this build's programs, which a node that is only to be reset need not be given.
    await store.read(async (maps, document) => {
      if (document.build !== buildId()) return;
      await carryOut(
        store,
        maps,
        document,
        plan(store, { config: emptyConfig }, document, readGeneration(maps)),
      );
    });
    new Attachments(store).removeUnused(undefined);
    new Offloads(store).restoreAllBut([]);
    store.destroy();
  });
}
