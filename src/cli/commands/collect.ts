import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import type { Collector, CollectorOptions } from '../../collector/options';
import { startCollector } from '../../collector/start';
import type { FlowPage } from '../../collector/types';
import { IoamError, invalid, quote } from '../../protocol/error';
import { toJson } from '../../protocol/values';
import { diagnosisText } from '../collector-report';
import { defineCommand, jsonOption, stopSignal, valueOption } from '../command';
import { announcement, print, warn } from '../output';
import { tlsFiles, tlsOptions } from '../tls-options';

const DEFAULT_IPFIX = 'udp://127.0.0.1:4739';
export const DEFAULT_HTTP = '127.0.0.1:9326';
const REPORTED_FLOWS = 20;
const MAX_TOKEN_FILE_BYTES = 4096;

function readToken(path: string | undefined): string | undefined {
  if (path === undefined) return process.env.IOAMCTL_TOKEN || undefined;
  try {
    const stats = statSync(path);
    if (stats.isFile() && stats.size <= MAX_TOKEN_FILE_BYTES) return readFileSync(path, 'utf8').trim();
  } catch (cause) {
    const { code } = cause as NodeJS.ErrnoException;
    throw new IoamError(
      code === 'EACCES' ? 'PERMISSION_DENIED' : 'NOT_FOUND',
      `cannot read the token file ${quote(path)} (${code}); check the path and its permissions`,
      { cause },
    );
  }
  throw invalid(`${quote(path)} is not a small file; give one that holds only the token`);
}

/** A collector has no node, so `--netns` can only mean its sockets. False if they are there already. */
async function rerunIn(netns: string, stop: AbortSignal): Promise<boolean> {
  const path = netns.includes('/') ? netns : join('/run/netns', netns);
  if (!existsSync(path) || !statSync(path).isFile()) {
    throw new IoamError('NOT_FOUND', `there is no network namespace ${quote(netns)}; see "ip netns list"`);
  }
  if (statSync(path).ino === statSync('/proc/self/ns/net').ino) return false;
  const child = spawn('nsenter', [`--net=${path}`, process.execPath, ...process.argv.slice(1)], {
    stdio: 'inherit',
  });
  stop.addEventListener('abort', () => child.kill());
  const [status] = await once(child, 'exit');
  process.exitCode = status === 0 || status === 2 ? status : 1;
  return true;
}

/** A flow a line, since all of them can be longer than a string may be. */
async function printJson(collector: Collector, rest: object): Promise<void> {
  print('{"flows": [');
  let page: FlowPage | undefined;
  do {
    page = await collector.flows({ sort: 'lost', cursor: page?.next ?? undefined });
    print(page.flows.map((flow) => toJson(flow)).join(',\n') + (page.next ? ',' : ''));
  } while (page.next);
  print(`], ${toJson({ total: page.total, ...rest }, 2).slice(1)}`);
}

async function report(options: CollectorOptions, json = false): Promise<void> {
  if (!options.files || options.ipfix || options.http) {
    throw invalid('--report and --json read files and end; give --file, and neither --ipfix nor --http');
  }
  const collector = await startCollector(options);
  try {
    const topology = await collector.topology();
    const status = await collector.status();
    if (json) await printJson(collector, { topology, status });
    else print(diagnosisText(await collector.flows({ sort: 'lost', limit: REPORTED_FLOWS }), topology));
    const { malformed, withoutTemplate, foreignRecords } = status.received;
    const skipped = malformed + withoutTemplate + foreignRecords;
    if (skipped > 0) warn(`skipped ${skipped} messages, sets or records; --json says why`);
    const { refusedEvents, flowsEvicted, settledEarly } = status.joined;
    if (refusedEvents + flowsEvicted > 0)
      warn(
        `${refusedEvents} events and ${flowsEvicted} flows found no room, and are left out; raise --max-flows`,
      );
    if (settledEarly > 0) warn(`${settledEarly} packets were settled early; raise --max-pending-events`);
  } finally {
    await collector.close();
  }
}

function readyLine({ ipfix, url }: Collector): string {
  return `collector ready: ${ipfix.length > 0 ? `IPFIX on ${ipfix.join(', ')}; ` : ''}page at ${url}`;
}

async function serve(options: CollectorOptions, stop: AbortSignal): Promise<void> {
  const { announce, announced } = announcement();
  const collector = await startCollector({
    ...options,
    ipfix: options.ipfix ?? (options.files || options.nats ? [] : [DEFAULT_IPFIX]),
    http: options.http ?? DEFAULT_HTTP,
    onWarning: (text) => void announced.then(() => warn(text)),
  });
  announce(readyLine(collector));
  if (!stop.aborted) await once(stop, 'abort');
  await collector.close();
}

export const collectCommand = defineCommand({
  usage: 'collect',
  describe: "Join the nodes' events into paths, delay and loss, and serve them",
  examples: [
    ['collect --ipfix udp://[::]:4739', `Receive from agents, and serve the page on ${DEFAULT_HTTP}`],
    ['collect --file r1.ipfix --file r2.ipfix --report', 'Diagnose from what the agents recorded'],
    [
      'collect --ipfix tcp://[::]:4739 --nats nats://[2001:db8::9]:4222',
      'Share the work with other collectors',
    ],
  ],
  options: (yargs) =>
    yargs.options({
      ipfix: {
        ...valueOption(`udp|tcp|tls://HOST:PORT to listen on; may be repeated (default ${DEFAULT_IPFIX})`),
        array: true,
      },
      file: { ...valueOption('An IPFIX file to read; may be repeated'), array: true },
      report: { type: 'boolean', describe: 'Print what the files show, and end' },
      ...jsonOption,
      http: valueOption(`HOST:PORT for the page, the API and /metrics (default ${DEFAULT_HTTP})`),
      'token-file': valueOption('The token that HTTP needs off loopback (default: $IOAMCTL_TOKEN)'),
      ...tlsOptions,
      nats: {
        ...valueOption('The URL of a NATS server with JetStream; may be repeated for a cluster'),
        array: true,
      },
      'nats-credentials-file': valueOption(
        'A file with USER:PASSWORD or a token, or a .creds file (default: the text of $IOAMCTL_NATS_CREDENTIALS)',
      ),
      'enterprise-number': valueOption('The one that the agents use (default 32473)'),
      'settle-ms': valueOption("How long a packet's events are waited for (default 3000)"),
      'max-flows': valueOption('The most flows kept (default 250000)'),
      'max-pending-events': valueOption('The most events that wait (default 4000000)'),
    }),
  run: async (args) => {
    const options: CollectorOptions = {
      ipfix: args.ipfix,
      files: args.file,
      http: args.http,
      token: readToken(args.tokenFile),
      tls: tlsFiles(args),
      nats: args.nats,
      natsCredentialsFile: args.natsCredentialsFile,
      natsCredentials: process.env.IOAMCTL_NATS_CREDENTIALS || undefined,
      enterpriseNumber: args.enterpriseNumber,
      settleMs: args.settleMs,
      maxFlows: args.maxFlows,
      maxPendingEvents: args.maxPendingEvents,
    };
    if (args.report || args.json) return report(options, args.json);
    const stop = stopSignal();
    if (args.netns === undefined || !(await rerunIn(args.netns, stop))) await serve(options, stop);
  },
});
