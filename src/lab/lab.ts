import { type ChildProcessWithoutNullStreams, spawn, spawnSync } from 'node:child_process';
import { createSocket, type Socket } from 'node:dgram';
import { writeFileSync } from 'node:fs';
import { type Socket as Connection, connect, createServer, type Server } from 'node:net';
import { requireCapabilities, TO_CHANGE } from '../node/kernel/privilege';
import { IoamNode } from '../node/node';
import { checkVisible } from '../node/state/bpffs';
import { IoamError } from '../protocol/error';
import { type Port, portsOf, shortestPaths, type Topology } from './topology';

const COMMAND_TIMEOUT_MS = 120_000;
const RECEIVE_BUFFER_BYTES = 1 << 22;
const PACKAGES: Record<string, string> = { ip: 'iproute2', tc: 'iproute2', nft: 'nftables' };

function execute(command: string, args: readonly string[], input?: string): string {
  // In a session of its own, so that Ctrl-C reaches only us, and cannot cut the cleaning up short.
  const options = {
    input,
    encoding: 'utf8',
    timeout: COMMAND_TIMEOUT_MS,
    maxBuffer: 1 << 26,
    detached: true,
  } as const;
  const { status, stdout, stderr, error } = spawnSync(command, args, options);
  if (status === 0) return stdout;
  if ((error as NodeJS.ErrnoException | undefined)?.code === 'ENOENT') {
    throw new IoamError(
      'UNSUPPORTED',
      `the lab needs the command ${command}; install the package ${PACKAGES[command] ?? command}`,
    );
  }
  throw new IoamError(
    'SYSTEM',
    `"${command} ${args.join(' ')}" failed: ${stderr?.trim() || stdout?.trim() || error?.message}`,
  );
}

/** Hosts and routers in network namespaces of their own, joined by veth pairs and routed by shortest paths. */
export class Lab {
  readonly ports: Port[];
  private readonly prefix = `ioam-${process.pid}-${Math.random().toString(36).slice(2, 6)}-`;
  private readonly created: string[] = [];
  private readonly nodes = new Map<string, IoamNode>();
  private readonly closers = new Set<() => unknown>();

  private constructor(readonly topology: Topology) {
    this.ports = portsOf(topology);
  }

  static async create(topology: Topology): Promise<Lab> {
    requireCapabilities([...TO_CHANGE, 'CAP_SYS_ADMIN'], 'making network namespaces');
    checkVisible();
    const lab = new Lab(topology);
    try {
      await lab.build();
      return lab;
    } catch (error) {
      await lab.close();
      throw error;
    }
  }

  /** The member's name in `ip netns`. */
  netns(member: string): string {
    return this.prefix + member;
  }

  node(member: string): IoamNode {
    const node = this.nodes.get(member);
    if (!node) throw new IoamError('NOT_FOUND', `the lab has no member ${member}`);
    return node;
  }

  /** The member's address on its link to `peer`, or on its first link. */
  address(member: string, peer?: string): string {
    const port = this.ports.find(
      (candidate) => candidate.owner === member && (peer ?? candidate.peer) === candidate.peer,
    );
    if (!port)
      throw new IoamError('NOT_FOUND', `the lab has no link from ${member} to ${peer ?? 'anywhere'}`);
    return port.address;
  }

  /** Runs a command in the member, and returns its output. The words are split at spaces; no shell sees them. */
  run(member: string, commandLine: string, input?: string): string {
    const [command, ...args] = commandLine.split(' ');
    return this.node(member).netns.run(() => execute(command, args, input));
  }

  /** Starts a process in the member. It ends with the lab at the latest. */
  spawn(member: string, command: string, args: readonly string[]): ChildProcessWithoutNullStreams {
    const child = this.node(member).netns.run(() => spawn(command, args));
    const close = (): unknown => child.kill('SIGKILL');
    this.closers.add(close);
    return child.on('exit', () => this.closers.delete(close));
  }

  /** Sets a value under /proc/sys/net. */
  sysctl(member: string, path: string, value: string | number): void {
    this.node(member).netns.run(() => writeFileSync(`/proc/sys/net/${path}`, String(value)));
  }

  /** A bound UDP socket in the member. It is closed with the lab at the latest. */
  udpSocket(member: string, port = 0): Socket {
    // With a look-up that answers at once, the socket is made before `bind` returns, and so in the namespace.
    const socket = createSocket({
      type: 'udp6',
      recvBufferSize: RECEIVE_BUFFER_BYTES,
      lookup: (host, _options, done) => done(null, host, 6),
    });
    this.node(member).netns.run(() => socket.bind({ port, address: '::', exclusive: true }));
    const close = (): void => {
      try {
        socket.close();
      } catch {
        // Its user has closed it, and its event is still to come.
      }
    };
    this.closers.add(close);
    return socket.on('close', () => this.closers.delete(close));
  }

  /** A TCP server in the member, on all its addresses. Its connections end with the lab at the latest. */
  tcpServer(member: string, port: number, onConnection: (connection: Connection) => void): Server {
    const server = createServer((connection) => onConnection(this.track(connection)));
    this.node(member).netns.run(() => server.listen({ port, exclusive: true }));
    this.closers.add(() => server.close());
    return server;
  }

  /** A TCP connection from the member. */
  tcpConnect(member: string, host: string, port: number): Connection {
    // Node makes the socket a tick after `connect`, so that tick is queued between two that enter and leave.
    const { netns } = this.node(member);
    let leave: () => void;
    process.nextTick(() => {
      leave = netns.enter();
    });
    const connection = connect({ host, port });
    process.nextTick(() => leave());
    return this.track(connection);
  }

  /** Removes all that the lab made. Safe to call twice. */
  async close(): Promise<void> {
    for (const close of this.closers) close();
    this.closers.clear();
    const nodes = [...this.nodes.values()];
    this.nodes.clear();
    await Promise.allSettled(nodes.map((node) => node.reset().finally(() => node.close())));
    const deletions = this.created.splice(0).map((name) => `netns del ${name}`);
    if (deletions.length) execute('ip', ['-force', '-batch', '-'], deletions.join('\n'));
  }

  private track(connection: Connection): Connection {
    const close = (): unknown => connection.destroy();
    this.closers.add(close);
    return connection.on('close', () => this.closers.delete(close));
  }

  private async build(): Promise<void> {
    const { hosts, routers, links } = this.topology;
    for (const member of [...hosts, ...routers]) {
      execute('ip', ['netns', 'add', this.netns(member)]);
      this.created.push(this.netns(member));
      this.nodes.set(member, await IoamNode.open({ netns: this.netns(member) }));
      this.sysctl(member, 'ipv6/conf/default/accept_dad', 0);
      if (routers.includes(member)) this.sysctl(member, 'ipv6/conf/all/forwarding', 1);
    }
    for (const [a, b] of links)
      this.run(a, `ip link add to-${b} type veth peer name to-${a} netns ${this.netns(b)}`);
    for (const member of this.nodes.keys()) this.configure(member);
    await this.linksUp();
  }

  private configure(member: string): void {
    const own = this.ports.filter(({ owner }) => owner === member);
    const addresses = own.flatMap(({ name, address }) => [
      `address add ${address}/64 dev ${name} nodad`,
      `link set ${name} up`,
    ]);
    const routes = [...shortestPaths(this.topology, member)].map(
      ([subnet, ports]) =>
        `route add ${subnet} ${ports.map(({ peerAddress, name }) => `nexthop via ${peerAddress} dev ${name}`).join(' ')}`,
    );
    this.run(member, 'ip -6 -batch -', ['link set lo up', ...addresses, ...routes].join('\n'));
  }

  /** Asking for a link makes the kernel notice its carrier now, and not within the next second. */
  private async linksUp(): Promise<void> {
    for (const member of this.nodes.keys()) {
      const queries = this.ports
        .filter(({ owner }) => owner === member)
        .map(({ name }) => `link show ${name}`);
      for (
        let tries = 0;
        tries < 200 && /NO-CARRIER/.test(this.run(member, 'ip -batch -', queries.join('\n')));
        tries++
      ) {
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
    }
  }
}
