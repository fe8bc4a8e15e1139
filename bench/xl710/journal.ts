/** What a run has changed on the router. It is on disk before each change, so a killed run can be undone too. */
import { mkdirSync, readFileSync, rmSync } from 'node:fs';
import type { IoamNode } from '../../src';
import { addon, type Descriptor, unless } from '../../src/node/kernel/addon';
import { replaceJson } from '../support/tools';
import { execute, type Step } from './router';

interface Changes {
  /** In the order in which they were taken. */
  steps: Step[];
  /** The identity of the IOAM state that the run made. Any other is somebody else's. */
  node?: number;
}

/** Named after the boot too, since a reboot undoes every change, and gives out the same cookies again. */
function directoryOf(node: IoamNode): string {
  const boot = readFileSync('/proc/sys/kernel/random/boot_id', 'latin1').trim();
  return `/run/ioamctl-bench-${boot}-${node.netns.cookie}`;
}

function pathOf(node: IoamNode): string {
  return `${directoryOf(node)}/journal-1.json`;
}

/** Those of a run that is under way, or was killed. */
export function readChanges(node: IoamNode): Changes | undefined {
  const text = unless(['ENOENT'], () => readFileSync(pathOf(node), 'utf8'));
  return text === undefined ? undefined : JSON.parse(text);
}

export class Journal {
  private readonly lock: Descriptor;
  private changes: Changes;

  /** Holds the router until `close`, or until the process ends. */
  constructor(
    private readonly node: IoamNode,
    private readonly say: (text: string) => void,
  ) {
    mkdirSync(directoryOf(node), { recursive: true, mode: 0o700 });
    this.lock = addon().open(directoryOf(node));
    if (!this.lock.tryLock('exclusive')) {
      this.lock.close();
      throw new Error('another benchmark is running on this router; wait for it, or end it');
    }
    this.changes = readChanges(node) ?? { steps: [] };
  }

  get isEmpty(): boolean {
    return this.changes.steps.length === 0 && this.changes.node === undefined;
  }

  take(steps: Step[]): void {
    for (const step of steps) {
      const before = this.changes;
      // Of a step that is taken again, only the first time knows the state to go back to.
      if (!before.steps.some(({ take }) => String(take) === String(step.take)))
        this.write({ ...before, steps: [...before.steps, step] });
      try {
        execute(this.node.netns, step.take);
      } catch (error) {
        // Its undoing could remove something that was there before.
        this.write(before);
        throw error;
      }
    }
  }

  async makeNode(): Promise<void> {
    await this.node.refresh();
    this.write({ ...this.changes, node: this.node.store.identity() });
  }

  async restore(): Promise<void> {
    if (this.changes.node !== undefined && this.changes.node === this.node.store.identity())
      await this.node.reset();
    for (const { undo } of this.changes.steps.toReversed()) {
      try {
        execute(this.node.netns, undo);
      } catch {
        this.say(`could not restore: ${undo.join(' ')}`);
      }
      this.write({ steps: this.changes.steps.slice(0, -1) });
    }
  }

  close(): void {
    if (this.isEmpty) rmSync(directoryOf(this.node), { recursive: true });
    this.lock.close();
  }

  private write(changes: Changes): void {
    replaceJson(pathOf(this.node), changes);
    this.changes = changes;
  }
}
