import { spawnSync } from 'node:child_process';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { get } from 'node:http';
import { connect } from 'node:net';
import { join } from 'node:path';
import { connect as connectTls } from 'node:tls';
import { gzipSync } from 'node:zlib';
import { loadTls } from '../../src/ipfix/tls';
import { copyRelease } from '../safety/release';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { ioamctl, startIoamctl } from '../support/cli';
import { makeCertificate } from '../support/ipfix-sinks';
import { eventually, until } from '../support/wait';
import { byNode, droppedAt, EPOCH, Exporter, trip, trips } from './domain';
import { messagesFor, running, settled, withTraffic } from './live';

const portOf = (url: string) => Number(new URL(url).port);
const TOKEN = 'a-token-of-some-length';

test('events over UDP, TCP and TLS meet, and strangers and rubbish are counted', async () => {
  const tls = makeCertificate();
  const warnings = [];
  const collector = await running({
    ipfix: ['udp', 'tcp', 'tls'].map((name) => `${name}://127.0.0.1:0`),
    tls,
    onWarning: (text) => warnings.push(text),
  });
  const [udp, tcp, secure] = collector.ipfix.map(portOf);
  const [first, second, ...rest] = trip(0);
  const secured = (files) =>
    connectTls({
      port: secure,
      host: '127.0.0.1',
      servername: 'localhost',
      ...loadTls(files),
      ca: loadTls(tls).ca,
    });
  secured(makeCertificate())
    .on('error', () => {})
    .end(Buffer.concat(messagesFor(trip(1))));
  const trusted = secured(tls);
  await once(trusted, 'secureConnect');
  trusted.end(Buffer.concat(messagesFor(rest)));
  connect(tcp, '127.0.0.1')
    .on('error', () => {})
    .end(Buffer.concat([...messagesFor([second]), Buffer.from('GET / HTTP/1.1')]));
  const socket = createSocket('udp4');
  afterTest(() => socket.close());
  for (const message of [Buffer.from('rubbish'), ...messagesFor([first])])
    socket.send(message, udp, '127.0.0.1');
  await settled(collector, 1);
  expect((await collector.flows()).flows).toMatchObject([{ packets: 1, paths: [{ nodes: [1, 2, 3, 4] }] }]);
  expect((await collector.status()).received).toMatchObject({
    events: 4,
    malformed: 2,
    connectionsRefused: 1,
  });
  expect(warnings).toEqual([expect.stringMatching(/TLS connection failed \([A-Z_]+\).*certificate/)]);
});

test('the HTTP API filters, pages and refuses', async () => {
  const { url } = await withTraffic();
  const api = async (path: string) => (await fetch(`${url}api/v1/${path}`)).json();
  const totals = {
    flows: 40,
    'flows?dport=7001&dport=7002&src=fd00::/16': 2,
    'flows?node=9': 0,
    'flows?search=Firewall+udp': 5,
    'flows?search=7003+fd00:5': 1,
    'journeys?outcome=dropped': 5,
    'journeys?sequence=3&port=7000': 1,
  };
  for (const [path, total] of Object.entries(totals))
    expect([path, (await api(path)).total]).toEqual([path, total]);
  for (const [list, count] of [
    ['flows', 40],
    ['journeys', 400],
  ] as const) {
    const items = [];
    for (let cursor = ''; cursor !== null; ) {
      const page = await api(`${list}?limit=17${cursor && `&cursor=${cursor}`}`);
      items.push(...page[list].map((item) => JSON.stringify(item)));
      cursor = page.next;
    }
    expect([items.length, new Set(items).size]).toEqual([count, count]);
  }
  const [worst] = (await api('flows?sort=lost&limit=1')).flows;
  const { history, ...flow } = await api(`flows/${worst.id}`);
  expect([flow, history.reduce((sum, { lost }) => sum + lost, 0)]).toEqual([worst, 1]);
  expect((await api('topology')).links.map(({ lost }) => lost)).toEqual([0, 0, 0]);
  const refusals = {
    'flows?limit=0': 400,
    'flows?colour=red': 400,
    'flows?cursor=x': 400,
    'topology?namespace=5': 400,
    'flows/0123456789abcdef': 404,
    '%': 404,
  };
  for (const [path, status] of Object.entries(refusals))
    expect((await fetch(`${url}api/v1/${path}`)).status).toBe(status);
  expect((await fetch(url, { method: 'POST' })).status).toBe(405);
});

test('the metrics pass promtool, and name hops but no flows', async () => {
  const input = await (await fetch(`${(await withTraffic()).url}metrics`)).text();
  expect(spawnSync('promtool', ['check', 'metrics'], { input, encoding: 'utf8' })).toMatchObject({
    status: 0,
    stderr: '',
  });
  const hop = 'ioam_namespace="123",from="2",to="3"';
  expect(input.split('\n')).toEqual(
    expect.arrayContaining([
      `ioamctl_hop_lost_packets_total{${hop}} 0`,
      `ioamctl_link_packets_total{${hop},egress="east",ingress="102"} 400`,
      `ioamctl_hop_delay_seconds_bucket{${hop},le="0.004194304"} 35`,
      `ioamctl_hop_delay_seconds_bucket{${hop},le="0.016777216"} 395`,
      'ioamctl_node_info{ioam_namespace="123",node="2",name="<b>\\"r2\\"</b>"} 1',
      'ioamctl_node_dropped_packets_total{ioam_namespace="123",node="3",reason="NETFILTER_DROP"} 5',
    ]),
  );
  expect(input).not.toContain('fd00');
});

test('a token guards every route, and without one only loopback names are served', async () => {
  const { url } = await running({ token: TOKEN });
  const tries = ['', 'Bearer wrong', `Bearer ${TOKEN}`, `Basic ${btoa(`anyone:${TOKEN}`)}`];
  for (const path of ['', 'metrics', 'api/v1/flows']) {
    const replies = await Promise.all(
      tries.map((authorization) => fetch(url + path, { headers: { authorization } })),
    );
    expect(replies.map(({ status }) => status)).toEqual([401, 401, 200, 200]);
  }
  const [response] = await once(get((await running()).url, { headers: { host: 'example.org' } }), 'response');
  expect(response.resume().statusCode).toBe(403);
});

describe('ioamctl collect', () => {
  test.each([
    ['--http 192.0.2.1:9326', /needs a token/],
    ['--ipfix tls://127.0.0.1:0', /--tls-ca/],
    ['--file /nonexistent --report', /cannot read/],
    ['--nats http://user:secret@127.0.0.1', /^(?!.*secret).*nats:\/\//],
  ])('refuses %s', (flags, message) => {
    expect(ioamctl(`collect ${flags}`)).toMatchObject({ status: 2, stderr: expect.stringMatching(message) });
  });

  test('says where it listens, fails on a port in use, loads no addon, and ends cleanly', async () => {
    const { child, output, stop } = await startIoamctl(
      'collect --ipfix tcp://127.0.0.1:0 --http 127.0.0.1:0',
    );
    afterTest(() => stop());
    const [, ipfix, url] = /IPFIX on (\S+); page at (\S+)/.exec(output.stderr);
    await until(async () => (await fetch(url)).ok);
    expect(ioamctl(`collect --ipfix ${ipfix}`)).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('EADDRINUSE'),
    });
    expect(
      spawnSync('grep', ['-c', 'ioamctl.node', `/proc/${child.pid}/maps`], { encoding: 'utf8' }).stdout,
    ).toBe('0\n');
    expect(await stop('SIGTERM')).toMatchObject({ status: 0 });
  });

  test('receives over UDP in an install that has no addon', async () => {
    const { root, cli } = copyRelease();
    for (const place of ['build', 'dist/addon']) rmSync(join(root, place), { recursive: true });
    const { output, stop } = await startIoamctl('collect --ipfix udp://127.0.0.1:0 --http 127.0.0.1:0', cli);
    afterTest(() => stop());
    const [, ipfix, url] = /IPFIX on (\S+); page at (\S+)/.exec(output.stderr);
    const socket = createSocket('udp4');
    afterTest(() => socket.close());
    for (const message of messagesFor(trip(0))) socket.send(message, portOf(ipfix), '127.0.0.1');
    await eventually(async () =>
      expect(await (await fetch(`${url}api/v1/status`)).json()).toMatchObject({ received: { events: 4 } }),
    );
    expect(await stop('SIGTERM')).toMatchObject({ status: 0 });
  });

  test('prints every flow as JSON, also past a page, and warns of those that find no room', () => {
    const file = join(scratchDirectory(), 'events.gz');
    for (const count of [0, 1001]) {
      const events = trips(count, (n) => trip(0, { dstPort: 1 + n }));
      writeFileSync(file, gzipSync(Buffer.concat(messagesFor(events))));
      const { flows, total } = JSON.parse(ioamctl(`collect --file ${file} --json`).stdout);
      expect([new Set(flows.map(({ id }) => id)).size, total]).toEqual([count, count]);
    }
    expect(ioamctl(`collect --file ${file} --report --max-flows 100`).stderr).toContain(
      '3604 events and 0 flows found no room',
    );
  });

  test('joins a minute of recordings, one from each node', () => {
    const directory = scratchDirectory();
    const events = trips(60, (n) =>
      droppedAt(trip(n, { at: n * 1e9 }), 3).concat(trip(n, { at: n * 1e9, dstPort: 1 })),
    );
    const flags = byNode(events).map(([node, own]) => {
      const exporter = new Exporter(node);
      const messages = own.flatMap((event) => exporter.events([event], EPOCH * 1000 + event.at / 1e6));
      writeFileSync(join(directory, `${node}`), Buffer.concat(messages));
      return `--file ${join(directory, `${node}`)}`;
    });
    expect(ioamctl(`collect ${flags.join(' ')} --report`).stdout).toContain(
      'Node 3 dropped 60 packets: firewall rule',
    );
    const { status } = JSON.parse(ioamctl(`collect ${flags.join(' ')} --json`).stdout);
    expect(status.joined).toMatchObject({ packets: 120, lost: 60, uncertain: 0, missingEvents: 0 });
  });
});
