import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { NAMES } from '../../src/collector/nats/wire';
import { scratchDirectory } from '../support/cleanup';
import { makeCertificate } from '../support/ipfix-sinks';
import { until } from '../support/wait';
import { picture, running, send, settled, traffic } from './live';
import { natsCluster, natsWorker, startNats, streamsOf } from './nats-servers';

/** An election takes several seconds, and more when a vote is split. */
const CLUSTER_TEST_MS = 240_000;

/** Like `until`, but a condition that throws is not yet met, and there is time for elections. */
async function outlast<T>(condition: () => Promise<T>): Promise<T> {
  for (const deadline = Date.now() + CLUSTER_TEST_MS / 3; Date.now() < deadline; await sleep(50)) {
    const result = await condition().catch(() => undefined);
    if (result) return result;
  }
  expect(await condition()).toBeTruthy();
}

async function expectRounds(collector, rounds: number) {
  await settled(collector, 400 * rounds);
  expect(await collector.status()).toMatchObject({
    received: { unpublishedEvents: 0 },
    joined: {
      packets: 400 * rounds,
      lost: 5 * rounds,
      uncertain: 0,
      missingEvents: 0,
      repeatedEvents: 0,
      batchGaps: 0,
    },
  });
}

const user = (password: string, permissions = '') =>
  `authorization { timeout: 30, users: [{ user: ioam, password: "${password}", permissions: { ${permissions} } }] }`;

test('a collector outlasts refused logins, says why, and takes the new password from its file', async () => {
  const server = await startNats(user('first-secret'));
  const natsCredentialsFile = join(scratchDirectory(), 'login');
  writeFileSync(natsCredentialsFile, 'ioam:first-secret\n');
  const collector = await natsWorker({ nats: server.url, natsCredentialsFile });
  await send(collector.ipfix[0], traffic(0));
  await expectRounds(collector, 1);

  await server.reload(user('second-secret'));
  await until(() => server.log.split('authentication error').length > 5, 'five refusals');
  await send(collector.ipfix[0], traffic(1));
  expect(collector.warnings).toContainEqual(
    expect.stringMatching(/login was refused.*check the login in the credentials file.*trying again/),
  );
  writeFileSync(natsCredentialsFile, '');
  await collector.says(/there is nothing in the credentials file/);
  writeFileSync(natsCredentialsFile, 'ioam:second-secret\n');
  await until(collector.isBack);
  await expectRounds(collector, 2);
  expect(collector.warnings.join()).not.toContain('secret');
});

test('a collector names a withdrawn permission, and answers again when it is given back', async () => {
  const server = await startNats(user('secret'));
  const collector = await natsWorker({ nats: `nats://ioam:secret@${server.host}` });
  await collector.status();
  await server.reload(user('secret', 'subscribe: { allow: "_INBOX.>" }'));
  await collector.says(/Permissions Violation for Subscription to "ioamctl.v2.questions.*allow/);
  await send(collector.ipfix[0], traffic());
  await server.reload(user('secret'));
  await expectRounds(collector, 1);
});

test('a collector names a bad certificate, and goes on when the server returns without its storage', async () => {
  const server = await startNats();
  const collector = await natsWorker({ nats: server.url });
  await send(collector.ipfix[0], traffic(0));
  await expectRounds(collector, 1);

  const { cert, key } = makeCertificate();
  await server.stop();
  server.loseStorage();
  await server.start(`tls { cert_file: "${cert}", key_file: "${key}" }`);
  await collector.says(/certificate.*NODE_EXTRA_CA_CERTS/);
  await server.stop();
  await server.start();
  await until(collector.isBack);
  await send(collector.ipfix[0], traffic(1));
  await settled(collector, 800);
  expect((await collector.status()).joined).toMatchObject({ packets: 800, lost: 10, repeatedEvents: 0 });
});

test('a stream that is deleted is made again, and one that exists is left as it is', async () => {
  const server = await startNats();
  const streams = await streamsOf(server);
  await streams.add({ name: NAMES.stream, subjects: [NAMES.batches('*')], max_bytes: 1 << 26 });
  const collector = await natsWorker({ nats: server.url });
  await collector.status();
  expect((await streams.info(NAMES.stream)).config.max_bytes).toBe(1 << 26);
  await streams.delete(NAMES.stream);
  await collector.says(/cannot use NATS.*trying again/);
  await send(collector.ipfix[0], traffic());
  await settled(collector, 400);
  await until(collector.isBack);
});

test(
  "counts stay exact on a cluster that loses the stream's leader, and a collector starts meanwhile",
  async () => {
    const servers = await natsCluster();
    await Promise.all(servers.map((server) => server.start()));
    // JetStream has no leader yet.
    const a = await natsWorker({ nats: servers.map(({ url }) => url) });
    const streams = await streamsOf(servers[0]);
    const made = await outlast(() =>
      streams
        .list()
        .next()
        .then((all) => all.length === 3 && all),
    );
    expect(made.map(({ config }) => config.num_replicas)).toEqual([3, 3, 3]);
    const leader = await outlast(async () => {
      const { cluster } = await streams.info(NAMES.stream);
      return (
        cluster.replicas.every(({ current }) => current) &&
        servers.find(({ host }) => host === cluster.leader)
      );
    });
    // It learns of the other servers only from the one that will be stopped.
    const b = await natsWorker({ nats: leader.url });
    const alone = await running({ settleMs: 1000, maxFlows: 1000 });
    const sendRound = (round: number, to) =>
      Promise.all([send(to.ipfix[0], traffic(round)), send(alone.ipfix[0], traffic(round))]);
    const expectSame = async (rounds: number, ...workers) => {
      await settled(alone, 400 * rounds);
      for (const collector of workers) {
        await outlast(async () => (await collector.status()).joined.packets >= 400 * rounds);
        await expectRounds(collector, rounds);
        expect(await picture(collector)).toEqual(await picture(alone));
      }
    };
    await sendRound(0, a);
    await expectSame(1, a, b);

    await leader.stop();
    await sendRound(1, b);
    const others = servers.filter((server) => server !== leader);
    const c = await natsWorker({ nats: [leader, ...others].map(({ url }) => url) });
    await expectSame(2, a, b, c);
    await outlast(async () => b.isBack());
    expect(b.warnings.join()).toContain(`cannot use NATS at ${leader.host}`);
  },
  CLUSTER_TEST_MS,
);

test(
  'a first start while a server is down makes two replicas, and says how to get three',
  async () => {
    const servers = await natsCluster();
    await Promise.all(servers.slice(1).map((server) => server.start()));
    const collector = await natsWorker({ nats: servers.map(({ url }) => url).join() });
    expect(collector.warnings.join()).toMatch(/only 2 of 3 replicas.*nats stream edit \S+ --replicas 3/);
    await outlast(() => collector.status());
  },
  CLUSTER_TEST_MS,
);
