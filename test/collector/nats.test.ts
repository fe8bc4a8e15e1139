import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { jetstreamManager } from '@nats-io/jetstream';
import { Objm } from '@nats-io/obj';
import { connect } from '@nats-io/transport-node';
import { Joiner } from '../../src/collector/join/joiner';
import { loadCheckpoint, loadFirstCheckpoint } from '../../src/collector/nats/checkpoint';
import { linkOver } from '../../src/collector/nats/link';
import { decodeBatch, NAMES } from '../../src/collector/nats/wire';
import { UliegeFormat } from '../../src/ipfix/export/uliege-format';
import { afterTest } from '../support/cleanup';
import { RELEASED_CLI, startIoamctl } from '../support/cli';
import { until } from '../support/wait';
import { backAndForth, clockOf } from './clocks';
import { Domain, Exporter, trip, trips, without } from './domain';
import { messagesFor, namesOfNode2, picture, running, send, sendMessages, settled, traffic } from './live';
import { natsWorker, startNats } from './nats-servers';

async function checkpointStore() {
  const { url } = await startNats();
  const connection = await connect({ servers: url });
  afterTest(() => connection.close());
  return { url, connection, store: await new Objm(connection).create(NAMES.checkpoints) };
}

const stored = (name: string) => readFileSync(join(__dirname, name));

async function startWorker(nats: string, cli?: string) {
  const { output, stop } = await startIoamctl(
    `collect --nats ${nats} --ipfix tcp://127.0.0.1:0 --http 127.0.0.1:0`,
    cli,
  );
  afterTest(() => stop('SIGKILL'));
  const [, ipfix, url] = /IPFIX on (\S+); page at (\S+)/.exec(output.stderr);
  const route = (name: string) => async () => {
    const response = await fetch(`${url}api/v1/${name}`);
    if (!response.ok) throw new Error(`${await response.text()}${output.stderr}`);
    return response.json();
  };
  return { ipfix, stop, status: route('status'), flows: route('flows'), topology: route('topology') };
}

test('two workers count as one process does, through a kill, a restart and a new start of both', async () => {
  const { url: nats } = await startNats();
  const alone = await running({ settleMs: 3000 });
  let [a, b] = await Promise.all([startWorker(nats), startWorker(nats)]);
  const shared = () =>
    until(
      async () =>
        (await a.status()).nats.partitions.length === 8 && (await b.status()).nats.partitions.length === 8,
    );
  // Each worker receives only some of every packet's events.
  const sendRound = async (round: number) => {
    const events = traffic(round);
    await Promise.all([
      send(a.ipfix, without(events, 3, 4)),
      send(b.ipfix, without(events, 1, 2)),
      send(alone.ipfix[0], events),
    ]);
    await until(
      async () =>
        (await a.topology()).nodes.reduce((sum, node) => sum + node.events, 0) ===
        (round + 1) * events.length,
    );
  };
  const expectSame = async (packets: number, ...workers) => {
    for (const collector of [alone, ...workers]) await settled(collector, packets);
    for (const worker of workers) expect(await picture(worker)).toEqual(await picture(alone));
  };

  await shared();
  await sendRound(0);
  // Its packets have not settled yet.
  await b.stop('SIGKILL');
  await expectSame(400, a);
  b = await startWorker(nats);
  await sendRound(1);
  await shared();
  await expectSame(800, a, b);
  expect(await Promise.all([a.stop(), b.stop()])).toMatchObject([{ status: 0 }, { status: 0 }]);
  await expectSame(800, await startWorker(nats));
});

test('a released collector and a new one count alike side by side, and the new one takes over its state', async () => {
  const { url: nats } = await startNats();
  const summary = async (collector) =>
    (await collector.flows()).flows
      .map(({ dstPort, packets, lost, paths, drops, delayNs }) => [
        dstPort,
        packets,
        lost,
        paths,
        drops.length,
        delayNs,
      ])
      .sort();
  const first = await startWorker(nats, RELEASED_CLI);
  await send(first.ipfix, traffic(0));
  await settled(first, 400);
  const before = await summary(first);
  await first.stop();
  const connection = await connect({ servers: nats });
  afterTest(() => connection.close());
  await (await jetstreamManager(connection)).streams.purge(NAMES.stream);

  const next = await startWorker(nats);
  expect(await summary(next)).toEqual(before);
  const released = await startWorker(nats, RELEASED_CLI);
  await Promise.all([
    send(next.ipfix, without(traffic(1), 3, 4)),
    send(released.ipfix, without(traffic(1), 1, 2)),
  ]);
  for (const collector of [next, released]) await settled(collector, 800);
  expect(await summary(next)).toEqual(await summary(released));
  expect((await next.topology()).nodes[2].drops).toMatchObject([{ packets: 10 }]);
});

test('partitions share one model: clocks, links, names, and the events of the paper', async () => {
  const { url: nats } = await startNats();
  const workers = await Promise.all([
    natsWorker({ nats, settleMs: 3000 }),
    natsWorker({ nats, settleMs: 3000 }),
  ]);
  await until(async () =>
    (await Promise.all(workers.map((worker) => worker.status()))).every(
      ({ nats }) => nats.partitions.length === 8,
    ),
  );
  const events = [0, 1].flatMap((second) => backAndForth(second, { clocks: { 2: clockOf(-2e7) } }));
  const mixed = trips(20, (n) => trip(n, { path: [5, 6, 7], flowId: 9 }));
  await Promise.all([
    sendMessages(workers[0].ipfix[0], [...namesOfNode2(), ...messagesFor([...events, ...without(mixed, 6)])]),
    sendMessages(workers[1].ipfix[0], new Exporter(6, new UliegeFormat()).events(without(mixed, 5, 7))),
  ]);
  await settled(workers[1], events.length / 4 + 20);
  const { links, findings } = await workers[1].topology();
  expect(findings).toMatchObject([{ cause: 'clock', nodes: [2], text: expect.stringContaining('r2') }]);
  for (const { delayNs, delayAboveFloor } of links)
    expect([delayNs.p99 < 50_000, delayAboveFloor]).toEqual([true, false]);
  expect((await workers[0].flows({ flow: 9 })).flows).toMatchObject([
    { packets: 20, paths: [{ nodes: [5, 6, 7] }] },
  ]);
});

test('a checkpoint that is replaced while it loads gives way to the new one', async () => {
  const { connection, store } = await checkpointStore();
  // What the reader meets when it is overtaken: the old description, whose chunks are gone.
  const { nuid } = await store.putBlob({ name: '0' }, Buffer.from('old'));
  const { streams } = await jetstreamManager(connection);
  await streams.purge(`OBJ_${NAMES.checkpoints}`, { filter: `$O.${NAMES.checkpoints}.C.${nuid}` });
  const loading = loadCheckpoint(store, 0);
  await store.putBlob({ name: '0' }, stored('checkpoint-1.gz'));
  expect((await loading).sequence).toBe(7);
});

test('a damaged checkpoint is told of, and does not keep its partition down', async () => {
  const { url, connection, store } = await checkpointStore();
  await store.putBlob({ name: '0' }, Buffer.from('not gzip'));
  const { nuid } = await store.putBlob({ name: '1' }, stored('checkpoint-1.gz'));
  const { streams } = await jetstreamManager(connection);
  await streams.purge(`OBJ_${NAMES.checkpoints}`, { filter: `$O.${NAMES.checkpoints}.C.${nuid}` });
  const collector = await natsWorker({ nats: url });
  await collector.status();
  expect(collector.warnings.join()).toMatch(/partition 0 is damaged.*partition 1 is damaged/);
});

test('a checkpoint and a batch of the first release are read whole', async () => {
  const { connection } = await checkpointStore();
  const link = await linkOver('', connection);
  expect(await loadFirstCheckpoint(link, 0)).toBeUndefined();
  const store = await new Objm(connection).create('ioamctl-v1-checkpoints');
  await store.putBlob({ name: '0' }, stored('checkpoint-1.gz'));
  const { state, ...position } = await loadFirstCheckpoint(link, 0);
  expect([position.sequence, [...position.receivers]]).toEqual([7, [['a', 3]]]);
  // Ten packets have settled, and the batch has the second half of the events of five more.
  const domain = new Domain();
  domain.backend.joiner = new Joiner(domain.limits, state);
  domain.now = state.now;
  domain.joiner.add(decodeBatch(stored('batch-1.bin')));
  expect(domain.flow()).toMatchObject({
    dstPort: 7000,
    packets: 15,
    lost: 2,
    missingEvents: 0,
    delayNs: { min: 30_000, max: 30_000 },
    paths: [{ nodes: [1, 2, 3, 4], packets: 13 }],
    drops: [{ node: 3, reason: 'NETFILTER_DROP', packets: 2 }],
  });
  expect(domain.journeys({ outcome: 'dropped' }).map(({ sequence }) => sequence)).toEqual([1, 0]);
  expect(domain.topology().links.map(({ lost }) => lost)).toEqual([0, 2, 0]);
});
