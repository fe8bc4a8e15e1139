import { startAgent } from '../../src';
import { Surveyor } from '../../src/agent/surveyor';
import { IoamNode } from '../../src/node/node';
import * as documents from '../../src/node/state/document';
import { afterTest } from '../support/cleanup';
import { ipfixDump, startSink } from '../support/ipfix-sinks';
import { until } from '../support/wait';
import { startDomain } from './domain';

afterEach(() => jest.restoreAllMocks());

test('the agent parses the stored document only after a change, also for its metrics', async () => {
  const { node, netns } = await startDomain();
  const sink = await startSink('udp');
  const agent = await startAgent({ netns, ipfix: [sink.url], metrics: '[::1]:0' });
  afterTest(() => agent.close());
  const reports = () => ipfixDump(sink.bytes()).statistics;
  const twoReports = (wanted = reports().length + 2) => until(() => reports().length >= wanted);
  await until(() => agent.status().destinations[0].state === 'up');
  await twoReports();

  const parsing = jest.spyOn(documents, 'readDocument');
  await twoReports();
  expect((await fetch(agent.status().metricsUrl)).status).toBe(200);
  expect(parsing).not.toHaveBeenCalled();

  await node.set({ id: 8 });
  parsing.mockClear();
  await until(() => agent.status().observationDomain === 8);
  expect(parsing.mock.calls.length).toBeLessThanOrEqual(1);
});

test('what a caller does to a configuration that it was given changes no later answer', async () => {
  const { node } = await startDomain();
  await node.status();
  (await node.config()).routes.length = 0;
  expect((await node.status()).routes).toBe(1);
});

describe('a survey is used again until', () => {
  const detach =
    (point: string) =>
    ({ lab, node, index }) =>
      lab.run('r1', `bpftool link detach pinned ${node.store.directory}/links/${index}-${point}`);
  const detached = { status: { interfaces: [{}, { state: 'detached' }] } };

  test.each([
    ['the configuration changes', ({ node }) => node.set({ id: 8 }), { status: { id: 8 } }],
    [
      'a device changes',
      ({ lab }) => lab.run('r1', 'ip link set to-r2 down'),
      { devices: expect.arrayContaining([expect.objectContaining({ name: 'to-r2', up: false })]) },
    ],
    ['an XDP link is detached', detach('xdp'), detached],
    ['a filter is deleted', ({ lab }) => lab.run('r1', 'tc filter del dev to-r2 egress'), detached],
  ])('%s', async (_name, change, wanted) => {
    const usual = process.env.IOAMCTL_WITHOUT ?? '';
    process.env.IOAMCTL_WITHOUT = `${usual},tcx`;
    afterTest(() => Object.assign(process.env, { IOAMCTL_WITHOUT: usual }));
    const { lab, node, netns } = await startDomain();
    await node.attach('to-r2', { hook: 'xdp' });
    const watched = await IoamNode.open({ netns });
    const surveyor = new Surveyor(watched);
    afterTest(() => watched.close());
    afterTest(() => surveyor.close());
    await until(async () => Object.is(await surveyor.survey(), await surveyor.survey()));
    const { devices } = await surveyor.survey();
    await change({ lab, node, index: devices.find(({ name }) => name === 'to-r2').ifindex });
    expect(await surveyor.survey()).toMatchObject(wanted);
  });
});
