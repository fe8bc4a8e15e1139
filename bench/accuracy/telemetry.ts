import { type ChildProcess, spawn } from 'node:child_process';
import type { Socket } from 'node:dgram';
import { once } from 'node:events';
import type { Topology } from '../../src';
import type { Lab } from '../../src/lab/lab';
import { Dice } from '../../test/support/dice';
import { fileOf } from '../support/tools';
import { openRelay, SkewedClock } from './clocks';
import { NODES } from './fabric';

/** The collector and each node's agent, as the commands that an operator would run. They talk over loopback. */
export class Telemetry {
  readonly clocks: Record<string, SkewedClock>;
  private readonly relays = new Map<string, Socket>();
  private readonly processes = new Map<string, ChildProcess>();
  private url = '';

  constructor(
    private readonly lab: Lab,
    seed: number,
  ) {
    this.clocks = Object.fromEntries(NODES.map((node) => [node, new SkewedClock(new Dice(seed, node))]));
  }

  async start(): Promise<void> {
    const ready = await this.run('collector', 'collect --ipfix udp://127.0.0.1:0 --http 127.0.0.1:0');
    const [, port, url] = /:(\d+); page at (\S+)/.exec(ready) ?? [];
    if (!url) throw new Error(`the collector did not start: ${ready}`);
    this.url = url;
    for (const node of NODES) {
      this.relays.set(node, await openRelay(this.clocks[node], Number(port)));
      await this.startAgent(node);
    }
  }

  async startAgent(node: string): Promise<void> {
    await this.run(
      node,
      `agent --netns ${this.lab.netns(node)} --ipfix udp://127.0.0.1:${this.relays.get(node)?.address().port}`,
    );
  }

  killAgent(node: string): void {
    this.processes.get(node)?.kill('SIGKILL');
  }

  async topology(): Promise<Topology> {
    return (await fetch(`${this.url}api/v1/topology`)).json() as Promise<Topology>;
  }

  close(): void {
    for (const child of this.processes.values()) child.kill('SIGKILL');
    for (const relay of this.relays.values()) relay.close();
  }

  /** Resolves to the first that the command says. */
  private async run(name: string, line: string): Promise<string> {
    const child = spawn(process.execPath, [fileOf('dist/cli/main.js'), ...line.split(' ')], {
      stdio: ['ignore', 'ignore', 'pipe'],
    });
    this.processes.set(name, child);
    const [said] = await once(child.stderr, 'data');
    child.stderr.resume();
    return String(said);
  }
}
