import type { Agent, AgentOptions, AgentStatus } from '../../agent/options';
import { startAgent } from '../../agent/start';
import { changeLines } from '../changes';
import { defineCommand, stopSignal, valueOption } from '../command';
import { announcement, say, warn } from '../output';
import { tlsFiles, tlsOptions } from '../tls-options';

function readyLine({ observationDomain, destinations, metricsUrl }: AgentStatus): string {
  const parts = [`observation domain ${observationDomain}`];
  for (const [what, summaries] of [
    ['IPFIX', undefined],
    ['summaries', true],
  ]) {
    const names = destinations.filter((item) => item.summaries === summaries).map(({ name }) => name);
    if (names.length > 0) parts.push(`${what} to ${names.join(', ')}`);
  }
  if (metricsUrl) parts.push(`metrics at ${metricsUrl}`);
  return `agent ready: ${parts.join('; ')}`;
}

async function reload(agent: Agent): Promise<void> {
  try {
    const changes = await agent.reload();
    say(
      [`reloaded: ${changes.length} changed on the node`, ...changeLines(changes, process.stderr)].join('\n'),
    );
  } catch (error) {
    warn(`the reload failed, and nothing changed: ${(error as Error).message}`);
  }
}

async function runAgent(options: AgentOptions): Promise<void> {
  const stop = stopSignal();
  const { announce, announced } = announcement();
  const starting = startAgent({
    ...options,
    onMessage: (level, message) => void announced.then(() => (level === 'warning' ? warn : say)(message)),
  });
  // Set before the start ends, because SIGHUP would otherwise kill the process.
  process.on('SIGHUP', () => void announced.then(() => starting).then(reload));
  const agent = await starting;
  announce(readyLine(agent.status()));
  const close = (): void => void agent.close();
  if (stop.aborted) close();
  stop.addEventListener('abort', close);
  await agent.closed;
  for (const { name, summaries, sent, dropped } of agent.status().destinations) {
    say(`${name}: ${sent} ${summaries ? 'summaries' : 'events'} sent, ${dropped} dropped`);
  }
}

export const agentCommand = defineCommand({
  usage: 'agent',
  describe: "Export the node's events as IPFIX, and serve metrics",
  examples: [
    ['agent --ipfix udp://[2001:db8::1]:4739', 'Export to one collector'],
    [
      'agent --summaries udp://[2001:db8::1]:2055',
      'Send a flow collector one record for each flow and interval',
    ],
    ['agent --record events.ipfix --metrics [::1]:9464', 'Record to a file, and serve Prometheus metrics'],
    ['agent --config /etc/ioamctl/config.yaml', 'Apply a file and export as it says; SIGHUP reloads it'],
  ],
  options: (yargs) =>
    yargs.options({
      config: valueOption('A file as for "apply"; flags override its agent section'),
      ipfix: { ...valueOption('A collector, as udp|tcp|tls://HOST:PORT; may be repeated'), array: true },
      record: valueOption('An IPFIX file to append to'),
      summaries: {
        ...valueOption('A flow collector for a record per flow and interval; may be repeated'),
        array: true,
      },
      'summary-interval': valueOption('Seconds between those records (default 10)'),
      metrics: valueOption('HOST:PORT for /metrics and /healthz'),
      ...tlsOptions,
      format: valueOption("ioamctl (default), or uliege for the paper's exporter"),
      'enterprise-number': valueOption('The number that IOAM elements go under (default 32473)'),
      'observation-domain': valueOption('The IPFIX observation domain (default: the node ID)'),
      mtu: valueOption('The size of a UDP packet (default 1280)'),
      'queue-mib': valueOption('MiB that may wait for each destination (default 16)'),
      'template-refresh': valueOption('Seconds between templates over UDP (default 5)'),
      'reconnect-interval': valueOption('Seconds between attempts to reach a collector (default 1)'),
    }),
  run: (args) =>
    runAgent({
      netns: args.netns,
      config: args.config,
      ipfix: args.ipfix,
      record: args.record,
      summaries: args.summaries,
      summaryInterval: args.summaryInterval,
      metrics: args.metrics,
      tls: tlsFiles(args),
      format: args.format as AgentOptions['format'],
      enterpriseNumber: args.enterpriseNumber,
      observationDomain: args.observationDomain,
      mtu: args.mtu,
      queueMiB: args.queueMib,
      templateRefresh: args.templateRefresh,
      reconnectInterval: args.reconnectInterval,
    }),
});
