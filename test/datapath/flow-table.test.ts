import { ioamctlAsync } from '../support/cli';
import { pinsOf } from '../support/kernel-objects';
import { ipv6, udp } from '../support/packet';
import { range } from '../support/range';
import { createRouter, type Router, stayOnThisCpu } from '../support/router';

const routes = [{ prefix: '::/0', ns: 123 }];
const SMALLEST = 4096;
let router: Router;
let release: () => void;

beforeAll(async () => {
  router = await createRouter('tc');
  release = stayOnThisCpu();
});
afterAll(() => {
  release?.();
  return router?.close();
});

const eventOf = (sport: number) => router.pass(ipv6({}, udp({ sport })), { to: 'east' }).events.at(-1);
const tables = () => pinsOf(router.node).filter((pin) => pin.includes('flow_groups'));

/** One packet each of the flows with these numbers. */
function sendFlows(first: number, count: number) {
  const frame = Buffer.concat([router.leaving('east'), ipv6({ src: 'fd00:66::' }, udp())]);
  for (let flow = first; flow < first + count; flow++) {
    frame.writeUInt32BE(flow, 30);
    router.egress(frame, 'east');
  }
  router.events();
}

test('100,000 flows each keep an ID of their own, in a table of the usual size', async () => {
  await router.configure({ routes });
  for (const _round of range(2)) sendFlows(0, 100_000);
  const flows = await router.node.flows();
  expect(new Set(flows.map(({ flowId }) => flowId)).size).toBe(flows.length);
  // A flow finds all its 16 places taken about once in ten million times.
  expect(flows.filter(({ packets }) => packets === 2).length).toBeGreaterThanOrEqual(99_995);
});

test('a flood of 25 times the table is all marked, and evicts no long flow', async () => {
  await router.configure({ routes, node: { flowTableSize: SMALLEST } });
  const ports = range(500).map((index) => 10_000 + index);
  for (const _round of range(19)) ports.forEach(eventOf);
  const before = ports.map(eventOf);
  const raised = await router.counted(() => sendFlows(0, 25 * SMALLEST));
  expect([raised['packets.marked'], raised['skipped.flowTable']]).toEqual([25 * SMALLEST, undefined]);
  expect(ports.map(eventOf)).toMatchObject(before.map(({ flowId }) => ({ flowId, sequence: 20 })));
  expect((await router.node.flows()).length).toBe(SMALLEST);
});

test('a flow that begins during a flood keeps its numbers', async () => {
  await router.configure({ routes, node: { flowTableSize: 8 * SMALLEST } });
  sendFlows(0, 16 * SMALLEST);
  const sequences = range(100).map((round) => {
    sendFlows(1_000_000 + 100 * round, 100);
    return eventOf(1).sequence;
  });
  expect(sequences).toEqual(range(100));
});

test('another size gives flows new IDs and frees the old table, and no other change does', async () => {
  await router.configure({ routes });
  const set = (options: string) => ioamctlAsync(`node set ${options} --netns ${router.lab.netns('router')}`);
  const events = [eventOf(1)];
  for (const options of ['--flow-table-size 5000', '--id 7', '--flow-table-size 8192']) {
    expect(await set(options)).toMatchObject({ status: 0, stderr: '' });
    events.push(eventOf(1));
  }
  expect([(await router.node.config()).node.flowTableSize, tables()]).toEqual([8192, ['maps/flow_groups_2']]);
  await set('--flow-table-size none');
  events.push(eventOf(1));
  expect(events.map(({ sequence }) => sequence)).toEqual([0, 0, 1, 2, 0]);
  expect(new Set(events.map(({ flowId }) => flowId)).size).toBe(3);
  expect(tables()).toEqual(['maps/flow_groups_64']);
  expect((await router.node.config()).node).not.toHaveProperty('flowTableSize');
});

test.each([0, -1, 1.5, 4_194_305, 'many'])('a size of %s is refused, and changes nothing', async (size) => {
  const before = [await router.node.config(), tables()];
  await expect(router.node.set({ flowTableSize: size })).rejects.toMatchObject({
    code: 'INVALID_ARGUMENT',
    message: expect.stringContaining('the flow table size'),
  });
  expect([await router.node.config(), tables()]).toEqual(before);
});

describe('K of N', () => {
  const chosenOf = async (count: number) => {
    return (await router.counted(() => sendFlows(0, count)))['packets.marked'];
  };

  test('stays exact on a route so busy that a CPU takes many numbers at a time', async () => {
    await router.configure({ routes: [{ ...routes[0], freq: '3/1000' }] });
    expect([await chosenOf(100_000), await chosenOf(1), await chosenOf(999)]).toEqual([300, 1, 2]);
  });
});
