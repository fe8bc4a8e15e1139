/** Drives test/support/endpoints.c. */
import type { ChildProcessWithoutNullStreams } from 'node:child_process';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import type { Lab } from '../../src/lab/lab';
import { PATIENCE_MS } from '../support/wait';

const TOOL = join(__dirname, '../../out/endpoints');

export class Endpoints {
  private readonly child: ChildProcessWithoutNullStreams;
  private readonly lines: AsyncIterator<string>;
  private readonly lastWords: Promise<string>;

  constructor(lab: Lab) {
    this.child = lab.spawn(lab.topology.hosts[0], TOOL, [String(Math.round(PATIENCE_MS))]);
    this.lines = createInterface(this.child.stdout)[Symbol.asyncIterator]();
    this.lastWords = new Promise((resolve) => {
      let said = '';
      this.child.stderr.on('data', (text) => {
        said += text;
      });
      this.child.on('error', ({ message }) => resolve(message)).on('close', () => resolve(said));
    });
    // Its end is reported by `run`.
    this.child.stdin.on('error', () => undefined);
  }

  /** Gives the words of each line that it prints, up to when no packet is under way. */
  async run(commands: string[]): Promise<string[][]> {
    this.child.stdin.write(`${[...commands, 'settle'].join('\n')}\n`);
    const printed: string[][] = [];
    for (let line = await this.lines.next(); !line.done; line = await this.lines.next()) {
      if (line.value === 'settled') return printed;
      printed.push(line.value.split(' '));
    }
    throw new Error(`${TOOL} has ended: ${await this.lastWords}`);
  }
}
