/** The table of bpf/lib/flow.h. It lasts from build to build, until its size is changed. */
import type { Config } from '../config/types';
import { addon, type Descriptor, type Descriptors } from '../kernel/addon';
import { LIMITS } from '../limits';
import { remove } from './bpffs';
import { CONSTANTS, LAYOUT, word } from './layout';
import type { MapEntry, Store } from './store';

const PIN = 'flow_groups_';
const BANKS = [0, 1];
const GROUPS_AT_ONCE = 16;

export function flowGroups({ node }: Config): number {
  return Math.ceil((node.flowTableSize ?? LIMITS.flows) / CONSTANTS.FLOWS_IN_GROUP);
}

async function createTable(groups: number, pin: string): Promise<Descriptor> {
  const table = addon().createHash('flow_groups', word(0).length, LAYOUT.flow_group.size, groups);
  try {
    for (let first = 0; first < groups; first += GROUPS_AT_ONCE) {
      const count = Math.min(GROUPS_AT_ONCE, groups - first);
      await addon().mapFill(table, first, Buffer.alloc(count * LAYOUT.flow_group.size));
    }
    table.pin(pin);
    return table;
  } catch (error) {
    table.close();
    throw error;
  }
}

/** Gives those banks the table of this configuration's size, which is made if need be. Under the node's lock. */
export async function offerFlowTable(
  store: Store,
  maps: Descriptors,
  config: Config,
  banks = BANKS,
): Promise<void> {
  const groups = flowGroups(config);
  maps[PIN + groups] ??= await createTable(groups, `${store.directory}/maps/${PIN}${groups}`);
  const table = maps[PIN + groups];
  const id = addon().mapId(table);
  // Each write waits for all running programs, so none is made without need.
  if (banks.some((bank) => addon().mapLookup(maps.flow_tables, word(bank))?.readUInt32LE() !== id))
    await addon().mapFill(maps.flow_tables, banks[0], Buffer.concat(banks.map(() => word(table.fd))));
}

/** Frees the table of any other size. */
export async function keepFlowTable(store: Store, maps: Descriptors, config: Config): Promise<void> {
  await offerFlowTable(store, maps, config);
  for (const name of Object.keys(maps))
    if (name.startsWith(PIN) && name !== PIN + flowGroups(config)) remove(`${store.directory}/maps/${name}`);
}

/** The places that are in use. */
export function* flowTableEntries(maps: Descriptors, config: Config): Generator<MapEntry> {
  const groups = flowGroups(config);
  const table = maps[PIN + groups];
  const { keys, flows } = LAYOUT.flow_group;
  for (let index = 0; table && index < groups; index++) {
    const group = addon().mapLookup(table, word(index)) as Buffer;
    for (let place = 0; place < CONSTANTS.FLOWS_IN_GROUP; place++) {
      const [key, value] = [keys + place * LAYOUT.flow_key.size, flows + place * LAYOUT.flow.size];
      const tag = group.readUInt32LE(value + LAYOUT.flow.tag);
      if (tag && !(tag & CONSTANTS.TAG_WRITING))
        yield { key: group.subarray(key), value: group.subarray(value) };
    }
  }
}
