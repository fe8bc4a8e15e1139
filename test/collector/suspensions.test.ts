import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { RouteNamespaces } from '../../src/agent/route-namespaces';
import { parseRoute } from '../../src/node/config/route';
import { subjectText } from '../../src/protocol/suspension';
import { scratchDirectory } from '../support/cleanup';
import { ioamctl, ioamctlAsync, RELEASED_CLI } from '../support/cli';
import { ipfixDump } from '../support/ipfix-sinks';
import { range } from '../support/range';
import { batchOf, messagesOf } from '../support/records';
import { LOOPING, listOf, SILENT } from '../support/suspension-lists';
import { eventually } from '../support/wait';
import { Domain, EPOCH, Exporter } from './domain';
import { sendMessages } from './live';
import { natsWorker, startNats } from './nats-servers';

const SILENT_TEXT =
  /^Node 1 has suspended marking in the tunnel to fd00:4::2: the tunnel's end does not answer the agent's probes; check /;

function hearing() {
  const domain = new Domain();
  const say = (list) => domain.deliver(1, domain.exporter(1).counts(domain.now, list));
  return { domain, say, findings: () => domain.topology().findings };
}

function recording(...lists) {
  const exporter = new Exporter(1);
  const file = join(scratchDirectory(), 'r1.ipfix');
  writeFileSync(
    file,
    Buffer.concat(lists.flatMap((list, second) => exporter.counts((EPOCH + second) * 1000, list))),
  );
  return file;
}

test('each list takes the place of the last, and an empty one ends the findings', () => {
  const { say, findings } = hearing();
  say(listOf(SILENT, LOOPING));
  const common = {
    kind: 'missing-events',
    cause: 'marking-suspended',
    nodes: [1],
    ports: [],
    packets: 0,
    estimatedPackets: 0,
    lastSeen: '2026-01-05T10:00:00.000Z',
  };
  expect(findings()).toEqual([
    { ...common, namespace: 123, text: expect.stringMatching(SILENT_TEXT) },
    {
      ...common,
      namespace: 7,
      text: expect.stringContaining(
        'towards fd00:5::2 in the tunnel to fd00:4::3 (reported by fd00:2::2): tunnelled',
      ),
    },
  ]);
  const again = listOf(LOOPING);
  say(again);
  say(again);
  expect(findings()).toMatchObject([{ namespace: 7 }]);
  say(listOf());
  expect(findings()).toEqual([]);
});

test('a list that is not repeated runs out', () => {
  const { domain, say, findings } = hearing();
  say(listOf({ ...SILENT, cause: 'other' }));
  domain.wait(14);
  expect(findings()).toMatchObject([{ text: expect.stringContaining('a later release') }]);
  domain.wait(1);
  expect(findings()).toEqual([]);
});

test('an exporter gets sixteen findings at most, and one for the rest', () => {
  const { say, findings } = hearing();
  say({
    ...listOf(...range(40).map((index) => ({ ...LOOPING, destination: `fd00:5::${index}` }))),
    total: 4000,
  });
  expect(findings()).toHaveLength(17);
  expect(findings()[16].text).toMatch(/^Node 1 has suspended marking for 3,984 more /);
});

test('a suspension is filed under the namespace of its route', () => {
  const namespaces = new RouteNamespaces(
    [
      { prefix: 'fd00::/16', ns: 1 },
      { prefix: 'fd00:5::/64', ns: 2 },
      { prefix: 'fd00:6::/64', ns: 3, mode: 'encap', tundst: SILENT.tunnelEnd },
    ].map(parseRoute),
  );
  const destinations = ['fd00:7::1', 'fd00:5::1', null, '2001:db8::1'];
  expect(destinations.map((destination) => namespaces.of({ ...SILENT, destination }))).toEqual([1, 2, 3, 1]);
});

test('one of IPv4 is filed under a route for IPv4', () => {
  const tunnel = { mode: 'encap', tundst: SILENT.tunnelEnd };
  const namespaces = new RouteNamespaces(
    [
      { prefix: 'fd00::/16', ns: 1, ...tunnel },
      { prefix: '::/0', ns: 2 },
      { prefix: '10.5.0.0/16', ns: 3, ...tunnel },
    ].map(parseRoute),
  );
  const destinations = ['10.5.0.2', '0.0.0.0', '192.0.2.1'];
  expect(destinations.map((destination) => namespaces.of({ ...SILENT, destination }))).toEqual([3, 3, 1]);
});

test('a list can hold IPv4 beside IPv6, and all IPv4 of a tunnel beside the whole tunnel', () => {
  const { say, findings } = hearing();
  say(
    listOf(SILENT, { ...SILENT, destination: '0.0.0.0' }, { ...LOOPING, destination: '10.5.0.2' }, LOOPING),
  );
  expect(findings().map(({ text }) => text)).toEqual(
    expect.arrayContaining(
      [
        'marking in the tunnel',
        subjectText({ ...SILENT, destination: '0.0.0.0' }),
        'towards 10.5.0.2 in',
        'towards fd00:5::2 in',
      ].map((part) => expect.stringContaining(part)),
    ),
  );
  expect(findings()).toHaveLength(4);
});

test('a report shows what was still suspended when the recording ended', () => {
  const [, finding] = ioamctl(`collect --report --file ${recording(listOf(SILENT))}`).stdout.split('\n\n! ');
  expect(finding).toMatch(SILENT_TEXT);
  expect(ioamctl(`collect --report --file ${recording(listOf(SILENT), listOf())}`).stdout).not.toContain(
    'suspended',
  );
});

test('the first release skips the records without counting them, and ipfixDump names their fields', async () => {
  const file = recording(listOf(SILENT, LOOPING), listOf(), undefined);
  const { stdout, stderr } = await ioamctlAsync(`collect --json --file ${file}`, { cli: RELEASED_CLI });
  expect([stderr, JSON.parse(stdout).status.received]).toMatchObject([
    '',
    { messages: 3, malformed: 0, foreignRecords: 0, withoutTemplate: 0, sequenceGaps: 0 },
  ]);

  const statistics = {
    observationDomain: 1,
    nodeId: 1,
    emitted: 0,
    lost: 0,
    rateLimited: 0,
    sent: 0,
    notSent: 0,
  };
  const { records, warnings } = ipfixDump(
    Buffer.concat(messagesOf(batchOf([]), { statistics: { ...statistics, suspensions: listOf(LOOPING) } })),
  );
  expect([warnings, records.at(-1)]).toMatchObject([
    '',
    {
      destinationIPv6Address: 'fd00:0005::0002',
      ioamTunnelEnd: 'fd00:0004::0003',
      ioamNodeId: '1',
      ioamNamespaceId: '7',
      ioamSuspensionCause: '5',
      ioamSuspensionReporter: 'fd00:0002::0002',
      ioamSuspensionCount: '1',
    },
  ]);
});

test('with NATS, every collector shows what one of them heard', async () => {
  const { url: nats } = await startNats();
  const workers = await Promise.all([natsWorker({ nats }), natsWorker({ nats })]);
  for (const listed of [[SILENT], []]) {
    await sendMessages(workers[0].ipfix[0], new Exporter(1).counts(Date.now(), listOf(...listed)));
    await eventually(async () => {
      for (const worker of workers)
        expect((await worker.topology()).findings).toMatchObject(
          listed.map(() => ({ text: expect.stringMatching(SILENT_TEXT) })),
        );
    });
  }
});
