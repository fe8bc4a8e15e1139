import { seldom, type Warn } from '../warn';
import { mostTelling, type Trouble } from './trouble';

/** Knows which tasks are failing. It says why, and says when all work again. */
export class Health {
  private readonly failing = new Map<string, Trouble>();
  /** One for each kind, so that a lost connection does not hide the refused login that follows it. */
  private readonly warners = new Map<Trouble['kind'], Warn>();
  private hasWarned = false;

  constructor(private readonly warn: Warn) {}

  get trouble(): Trouble | undefined {
    return mostTelling([...this.failing.values()]);
  }

  /** Without a task, it is only told. */
  failed(trouble: Trouble, task?: string): void {
    if (task) this.failing.set(task, trouble);
    const warner =
      this.warners.get(trouble.kind) ??
      seldom((text) => {
        this.hasWarned = true;
        this.warn(text);
      });
    this.warners.set(trouble.kind, warner);
    warner(`${trouble.error.message}; trying again`);
  }

  /** The task has to succeed before all is well, but there is nothing new to tell. */
  interrupted(trouble: Trouble, task: string): void {
    this.failing.set(task, trouble);
  }

  /** Without a connection, whatever failed before fails for this reason now. */
  disconnected(trouble: Trouble, task: string): void {
    for (const other of this.failing.keys()) this.failing.set(other, trouble);
    this.failed(trouble, task);
  }

  succeeded(task: string, host: string): void {
    if (!this.failing.delete(task) || this.failing.size > 0 || !this.hasWarned) return;
    this.hasWarned = false;
    this.warn(`NATS at ${host} works again`);
  }
}
