import { IoamNode } from '../../src';
import { Audit } from '../../src/node/events/audit';
import { afterTest } from '../support/cleanup';
import { ioamctlAsync } from '../support/cli';
import { dexHeader, ipv6, udp } from '../support/packet';
import { createRouter } from '../support/router';

let router: Awaited<ReturnType<typeof createRouter>>;

beforeEach(async () => {
  router = await createRouter('tc');
});
afterEach(() => router?.close());

/** Reports packets with the sequence numbers from `first` on. A snapshot makes each event 1.4 KB. */
function emit(first: number, count: number, traceType = 0xf00000) {
  const frame = Buffer.concat([router.leaving('east'), ipv6({}, dexHeader({ traceType }), udp())]);
  for (let sequence = first; sequence < first + count; sequence++) {
    frame.writeUInt32BE(sequence, 74);
    router.egress(frame, 'east', 'west');
  }
}

async function take(events, count: number) {
  const sequences = [];
  for await (const { sequence } of events) if (sequences.push(sequence) === count) break;
  return sequences;
}

const eventCounts = async () => (await router.node.stats()).events;

test('onlookers see events from now on, and the consumer those that waited too', async () => {
  emit(0, 2);
  const [first, second] = [router.node.events(), router.node.events({ filter: { port: 7000 } })];
  emit(2, 3);
  expect(await take(first, 3)).toEqual([2, 3, 4]);
  expect(await eventCounts()).toMatchObject({ emitted: 5, waiting: 5 });
  expect(await take(router.node.events({ consume: true }), 4)).toEqual([0, 1, 2, 3]);
  expect(await take(second, 3)).toEqual([2, 3, 4]);
  expect(await eventCounts()).toMatchObject({ emitted: 5, exported: 4, dropped: 1, waiting: 0 });
});

test('batches are bounded, and their accessors agree with the plain events', async () => {
  const batches = router.node.batches();
  emit(0, 3000);
  const { value: batch } = await batches.next();
  expect(batch.length).toBe(2048);
  expect([batch.sequence(7), batch.src(7), batch.dstPort(7), batch.nodeId(7), batch.role(7)]).toEqual([
    7,
    'fd00:1::1',
    7000,
    2,
    'transit',
  ]);
  expect(batch.at(7)).toMatchObject({ sequence: 7, packet: { src: 'fd00:1::1' } });
  expect(() => batch.at(2048)).toThrow('no index 2048');
  expect((await batches.next()).value.length).toBe(952);
});

test('there is one consumer at a time', async () => {
  const first = router.node.batches({ consume: true });
  emit(0, 1);
  await first.next();
  await expect(router.node.events({ consume: true }).next()).rejects.toMatchObject({ code: 'IN_USE' });
  await first.return();
  emit(1, 1);
  expect(await take(router.node.events({ consume: true }), 1)).toEqual([1]);
});

test('a signal, or closing the node, ends the iteration quietly', async () => {
  const other = await IoamNode.open({ netns: router.lab.netns('router') });
  const endings = [
    take(router.node.events({ signal: AbortSignal.timeout(20) }), 1),
    take(other.events(), 1),
    other.batches().next(),
  ];
  await other.close();
  await other.close();
  expect(await Promise.all(endings)).toEqual([[], [], { done: true, value: undefined }]);
  await expect(other.status()).rejects.toMatchObject({ name: 'IoamError', code: 'CLOSED' });
});

describe('with no timer left to end its rest, a reader is woken by', () => {
  /** Lets time pass until the addon watches the rings, and stops it there. */
  async function resting(signal?: AbortSignal, audit?: Audit) {
    const reader = await router.node.openReader({});
    reader.audit = audit;
    jest.useFakeTimers({ doNotFake: ['nextTick', 'performance'] });
    afterTest(() => jest.useRealTimers());
    const next = reader.batches(signal).next();
    await jest.advanceTimersByTimeAsync(100);
    return { reader, next };
  }

  test('an event', async () => {
    const { next } = await resting();
    emit(7, 1);
    expect((await next).value.sequence(0)).toBe(7);
  });

  test.each([
    ['a reset', 'reset', undefined],
    ['a change, if it is audited', 'node set --id 9', new Audit(() => {})],
  ])('%s', async (_name, command, audit) => {
    const { reader, next } = await resting(undefined, audit);
    const woken = new Promise((resolve) =>
      jest.spyOn(reader, 'read').mockImplementation(() => void resolve(reader.close())),
    );
    expect(await ioamctlAsync(`${command} --netns ${router.lab.netns('router')}`)).toMatchObject({
      status: 0,
    });
    await woken;
    jest.runOnlyPendingTimers();
    expect((await next).done).toBe(true);
  });

  test.each(['its signal', 'closing'])('%s', async (cause) => {
    const stop = new AbortController();
    const { reader, next } = await resting(stop.signal);
    if (cause === 'closing') reader.close();
    else stop.abort();
    expect((await next).done).toBe(true);
  });
});

describe('with more events than the rings hold', () => {
  const [SNAPSHOT, MANY] = [0x000002, 20_000];
  beforeEach(() =>
    router.configure({ namespaces: [{ id: 123, schema: 1 }], schemas: [{ id: 1, data: 'x'.repeat(1020) }] }),
  );

  test('those that find no room are counted, and a new onlooker makes room', async () => {
    emit(0, MANY, SNAPSHOT);
    const full = await eventCounts();
    expect(full.lost).toBeGreaterThan(0);
    expect(full).toMatchObject({ emitted: MANY - full.lost, waiting: MANY - full.lost });
    const events = router.node.events();
    emit(MANY, 2, SNAPSHOT);
    expect(await take(events, 2)).toEqual([MANY, MANY + 1]);
    expect((await eventCounts()).dropped).toBeGreaterThan(0);
  });

  test('an onlooker that falls behind holds nobody up, and knows what it missed', async () => {
    const [slow, consumer] = [
      await router.node.openReader({}),
      await router.node.openReader({ consume: true }),
    ];
    for (let first = 0; first < MANY; first += 200) {
      emit(first, 200, SNAPSHOT);
      // The last stay, since it takes an event to show how many came before it.
      while (first < MANY - 2000 && consumer.read());
    }
    const seen = [];
    let missed = 0;
    for (let batch = slow.read(); batch; batch = slow.read()) {
      seen.push(...[...batch].map(({ sequence }) => sequence));
      missed += batch.missed;
    }
    expect(seen.length).toBeLessThan(MANY);
    expect(seen.length + missed).toBeLessThanOrEqual(MANY);
    expect(seen.slice(-2000)).toEqual(Array.from({ length: 2000 }, (_, index) => MANY - 2000 + index));
    expect((await eventCounts()).lost).toBe(0);
  });
});

test('a reader follows the node through a reset', async () => {
  const events = router.node.events();
  await router.node.reset();
  await router.configure({ routes: [{ prefix: '::/0', ns: 0, dport: 7000 }] });
  router.lab.udpSocket('router').send('x', 7000, 'fd00:9::2');
  expect(await take(events, 1)).toEqual([0]);
});
