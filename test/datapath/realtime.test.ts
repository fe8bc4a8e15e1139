/** On a real-time kernel a hook can be stopped halfway, and another run on its CPU. */
import { addon, closeAll } from '../../src/node/kernel/addon';
import { word } from '../../src/node/state/layout';
import { buildId } from '../../src/node/state/objects';
import { openAll } from '../../src/node/state/store';
import { afterTest } from '../support/cleanup';
import { dexHeader, ipv6, udp, withHopLimit } from '../support/packet';
import { range } from '../support/range';
import { BEHIND, forEachHook } from '../support/router';

const WORK_SLOTS = 64;
const plain = (dst: string) => ipv6({ dst }, udp());
const marked = (dst: string) => ipv6({ dst }, dexHeader(), udp());

const usual = process.env.IOAMCTL_WITHOUT ?? '';
beforeAll(() => Object.assign(process.env, { IOAMCTL_WITHOUT: `${usual},softirq-lock` }));
afterAll(() => Object.assign(process.env, { IOAMCTL_WITHOUT: usual }));

forEachHook((router) => {
  /** Makes the first slots look as if stopped hooks had them. Gives a function that tells if they still do. */
  function stopHooks(count: number) {
    const tables = openAll(`${router().node.store.directory}/builds/${buildId()}/tables`);
    const read = (slot: number) => addon().mapLookup(tables.works, word(slot));
    const fill = (pattern: number[]) => {
      for (const slot of range(count))
        addon().mapUpdate(tables.works, word(slot), read(slot).fill(Buffer.from(pattern)));
      return range(count).map(read);
    };
    const before = fill([1, 0, 0, 0]);
    afterTest(() => fill([0]) && closeAll(tables));
    return () => range(count).every((slot) => read(slot).equals(before[slot]));
  }

  test('a hook leaves the memory of stopped ones alone, and gives its own back', async () => {
    await router().configure({ routes: [{ prefix: BEHIND.east, ns: 123, flowId: 5 }] });
    const areIntact = stopHooks(WORK_SLOTS - 1);
    const sequences = range(3).map(() => {
      const { packet, events } = router().pass(plain(BEHIND.east), { from: 'outside', to: 'east' });
      expect(packet.length).toBe(plain(BEHIND.east).length + 24);
      return events[0].sequence;
    });
    expect(sequences).toEqual([0, 1, 2]);
    expect(router().pass(marked(BEHIND.outside), { from: 'west', to: 'outside' }).packet).toEqual(
      withHopLimit(plain(BEHIND.outside), -1),
    );
    expect(areIntact()).toBe(true);
  });

  test('with no memory left, packets go on as they are, but no IOAM crosses an edge', async () => {
    stopHooks(WORK_SLOTS);
    const passed = (packet: Buffer, from, to) => router().pass(packet, { from, to }).packet;
    const counts = await router().counted(() => {
      expect(passed(plain(BEHIND.east), 'outside', 'east')).toEqual(withHopLimit(plain(BEHIND.east), -1));
      expect(passed(marked(BEHIND.east), 'west', 'east')).toEqual(withHopLimit(marked(BEHIND.east), -1));
      expect(passed(marked(BEHIND.east), 'outside', 'east')).toBeUndefined();
      expect(passed(marked(BEHIND.outside), 'west', 'outside')).toBeUndefined();
    });
    expect(counts).toEqual({ 'packets.droppedAtEdge': 2 });
  });
});
