import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { jetstreamManager } from '@nats-io/jetstream';
import { Objm } from '@nats-io/obj';
import { connect } from '@nats-io/transport-node';
import { Joiner } from '../../src/collector/join/joiner';
import { loadCheckpoint } from '../../src/collector/nats/checkpoint';
import { decodeBatch, NAMES } from '../../src/collector/nats/wire';
import { afterTest } from '../support/cleanup';
import { startIoamctl } from '../support/cli';
import { until } from '../support/wait';
import { Domain, without } from './domain';
import { picture, running, send, settled, traffic } from './live';
import { natsWorker, startNats } from './nats-servers';

async function checkpointStore() {
  const { url } = await startNats();
  const connection = await connect({ servers: url });
  afterTest(() => connection.close());
  return { url, connection, store: await new Objm(connection).create(NAMES.checkpoints) };
}

const stored = (name: string) => readFileSync(join(__dirname, name));

async function startWorker(nats: string) {
  const { output, stop } = await startIoamctl(
    `collect --nats ${nats} --ipfix tcp://127.0.0.1:0 --http 127.0.0.1:0`,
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
}, 180_000);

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
  const { store } = await checkpointStore();
  await store.putBlob({ name: '0' }, stored('checkpoint-1.gz'));
  const { state, ...position } = await loadCheckpoint(store, 0);
  expect([NAMES.checkpoints, position.sequence, [...position.receivers]]).toEqual([
    'ioamctl-v1-checkpoints',
    7,
    [['a', 3]],
  ]);
  // Ten packets have settled, and the batch has the second half of the events of five more.
  const domain = new Domain();
  domain.joiner = new Joiner(domain.limits, state);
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
