import { type ChildProcess, spawn } from 'node:child_process';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { type AddressInfo, createServer } from 'node:net';
import { join } from 'node:path';
import { jetstreamManager } from '@nats-io/jetstream';
import { connect } from '@nats-io/transport-node';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { until } from '../support/wait';
import { running } from './live';

let addresses = 0;

/** On a loopback address of its own, so that nothing takes the port while its server is stopped. */
async function freeAddress() {
  const host = `127.${1 + (process.pid % 250)}.${(process.pid >> 8) % 250}.${1 + (addresses++ % 250)}`;
  const listener = createServer().listen(0, host);
  await once(listener, 'listening');
  const { port } = listener.address() as AddressInfo;
  await once(listener.close(), 'close');
  return `${host}:${port}`;
}

/** A real nats-server, which keeps its address and its storage from one start to the next. */
export class NatsServer {
  log = '';
  readonly url: string;
  private readonly directory = scratchDirectory();
  private readonly file = join(this.directory, 'nats.conf');
  private readonly store = join(this.directory, 'store');
  private child?: ChildProcess;

  constructor(
    readonly host: string,
    private readonly lasting = '',
  ) {
    this.url = `nats://${host}`;
    afterTest(() => this.stop());
  }

  async start(config = '') {
    this.configure(config);
    this.child = spawn('nats-server', ['--config', this.file]);
    this.child.stderr.on('data', (text) => {
      this.log += text;
    });
    await until(() => this.log.includes('Server is ready') || this.child.exitCode !== null, 'nats-server');
    if (this.child.exitCode !== null) throw new Error(this.log);
    return this;
  }

  async reload(config = '') {
    this.configure(config);
    this.signal('SIGHUP');
    await until(() => this.log.includes('Reloaded server configuration'));
  }

  signal(signal: NodeJS.Signals) {
    this.child.kill(signal);
  }

  async stop(signal: NodeJS.Signals = 'SIGKILL') {
    if (this.child?.kill(signal)) await once(this.child, 'exit');
  }

  loseStorage() {
    rmSync(this.store, { recursive: true });
  }

  private configure(config: string) {
    this.log = '';
    const jetstream = `jetstream { store_dir: "${this.store}", max_file_store: 8GB }`;
    writeFileSync(this.file, [`listen: "${this.host}"`, jetstream, this.lasting, config].join('\n'));
  }
}

/** A collector in this process, which keeps its warnings. Small tables are quick to allocate. */
export async function natsWorker(options) {
  const warnings: string[] = [];
  const onWarning = (text: string) => warnings.push(text);
  const collector = await running({
    settleMs: 1000,
    maxFlows: 1000,
    maxPendingEvents: 64_000,
    onWarning,
    ...options,
  });
  const says = (pattern: RegExp) => until(() => warnings.some((text) => pattern.test(text)), String(pattern));
  const isBack = () => /works again/.test(warnings.at(-1));
  return Object.assign(collector, { warnings, says, isBack });
}

export const startNats = async (config = '') => new NatsServer(await freeAddress()).start(config);

/** Three servers, each named by its address. None runs yet. */
export async function natsCluster() {
  const routes = [await freeAddress(), await freeAddress(), await freeAddress()];
  const servers: NatsServer[] = [];
  for (const route of routes) {
    const host = await freeAddress();
    const cluster = `cluster { name: test, listen: "${route}", routes: [${routes.map((to) => `"nats://${to}"`)}] }`;
    servers.push(new NatsServer(host, `server_name: "${host}"\n${cluster}`));
  }
  return servers;
}

export async function streamsOf({ host }: NatsServer) {
  const connection = await connect({ servers: host, reconnect: false });
  afterTest(() => connection.close());
  return (await jetstreamManager(connection, { checkAPI: false })).streams;
}
