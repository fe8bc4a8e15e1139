import { setTimeout as sleep } from 'node:timers/promises';
import { PermissionViolationError, TimeoutError } from '@nats-io/transport-node';
import type { Warn } from '../warn';
import type { Access, Server } from './access';
import { type Login, loginFor } from './credentials';
import { announcedBy, dial } from './dial';
import { Health } from './health';
import { type Link, linkOver } from './link';
import { ensureStorage } from './storage';
import { connectionTrouble, mostTelling, type Trouble, workTrouble } from './trouble';

const RECONNECT_MS = 500;
const CHECK_MS = 500;
/** Longer than an election. Trouble that lasts may lie with this one server, or with this login. */
const PATIENCE_MS = 30_000;
const CONNECTING = 'connecting';
const PREPARING = 'preparing the streams';

/** Keeps a link to NATS, with the streams in place, for as long as the collector runs. */
export class Supervisor {
  private readonly health: Health;
  private readonly stop = new AbortController();
  private latest?: Link;
  private announced: Server[] = [];
  private supervising = false;

  constructor(
    private readonly access: Access,
    readonly warn: Warn,
  ) {
    this.health = new Health(warn);
  }

  /** Undefined while there is no connection. */
  get link(): Link | undefined {
    return this.latest?.connection.isClosed() ? undefined : this.latest;
  }

  get closed(): boolean {
    return this.stop.signal.aborted;
  }

  get trouble(): Trouble | undefined {
    return this.health.trouble;
  }

  /** Waits out an election, and rejects at once for what only the operator can mend. */
  async start(): Promise<void> {
    const deadline = performance.now() + PATIENCE_MS;
    for (;;) {
      const refused = await this.connect();
      if (refused) throw refused.error;
      const link = this.latest as Link;
      try {
        await ensureStorage(link, this.warn);
        return void this.supervise();
      } catch (cause) {
        const { kind, error } = workTrouble(link.host, PREPARING, cause);
        const isCluster = Boolean(link.connection.info?.cluster);
        const mayPass = kind !== 'permission' && (isCluster || cause instanceof TimeoutError);
        await link.connection.close();
        if (!mayPass || performance.now() > deadline) throw error;
      }
      await sleep(RECONNECT_MS);
    }
  }

  /** Runs `work` once if there is a link, and records how the task fares. It never rejects. */
  async attempt(task: string, work: (link: Link) => Promise<unknown>): Promise<boolean> {
    const { link } = this;
    if (!link) return false;
    try {
      await work(link);
      this.succeeded(task);
      return true;
    } catch (error) {
      // The end of a connection fails every task, and is told once, with its own cause.
      if (link === this.link) this.health.failed(workTrouble(link.host, task, error), task);
      else this.health.interrupted(this.trouble ?? connectionTrouble(link.host, undefined), task);
      return false;
    }
  }

  /** Tells of a failure that nothing here tries again. */
  failed(doing: string, error: unknown): void {
    if (this.link) this.health.failed(workTrouble(this.link.host, doing, error));
  }

  /** For a task that runs on while it works, or that is no longer needed. */
  succeeded(task: string): void {
    if (this.latest && !this.closed) this.health.succeeded(task, this.latest.host);
  }

  async close(): Promise<void> {
    this.stop.abort();
    await this.latest?.connection.close();
  }

  private pause(milliseconds: number): Promise<void> {
    return sleep(milliseconds, undefined, { signal: this.stop.signal }).catch(() => {});
  }

  /** Tries each server once, beginning after the last one used. */
  private async connect(): Promise<Trouble | undefined> {
    const given = this.access.servers;
    const servers = [
      ...given,
      ...this.announced.filter(({ host }) => !given.some((own) => own.host === host)),
    ];
    const first = servers.findIndex(({ host }) => host === this.latest?.host) + 1;
    const troubles: Trouble[] = [];
    for (const server of [...servers.slice(first), ...servers.slice(0, first)]) {
      let login: Login | undefined;
      try {
        login = await loginFor(server, this.access);
        if (this.closed) return undefined;
        this.latest = await linkOver(server.host, await dial(server, login, this.stop.signal));
        if (this.closed) await this.latest.connection.close();
        else void this.listen(this.latest, server, login);
        return undefined;
      } catch (cause) {
        troubles.push(connectionTrouble(server.host, cause, login));
      }
    }
    return mostTelling(troubles);
  }

  /** Follows what the server says unasked, until the connection ends. */
  private async listen(link: Link, server: Server, login: Login): Promise<void> {
    const { connection, host, refusals } = link;
    const learn = (): void => {
      const announced = announcedBy(server, connection);
      if (announced.length > 0) this.announced = announced;
    };
    learn();
    void connection.closed().then((cause) => {
      if (!this.supervising || this.closed) return;
      const trouble = (!cause && this.trouble) || connectionTrouble(host, cause, login);
      this.health.disconnected(trouble, CONNECTING);
    });
    for await (const status of connection.status()) {
      if (status.type === 'ping') learn();
      if (status.type !== 'error' || !(status.error instanceof PermissionViolationError)) continue;
      // At the start, the request that was refused ends the collector.
      if (this.supervising) this.failed(status.error.operation, status.error);
      if (status.error.operation === 'subscription') refusals.emit(status.error.subject, status.error);
    }
  }

  private async supervise(): Promise<void> {
    this.supervising = true;
    while (!this.closed) {
      const link = this.latest as Link;
      await this.tend(link);
      await link.connection.close();
      await this.reconnect();
    }
  }

  private async reconnect(): Promise<void> {
    for (;;) {
      // Collectors that lost the same server should not all return at once.
      await this.pause(RECONNECT_MS * (0.5 + Math.random()));
      const trouble = await this.connect();
      if (!trouble || this.closed) return;
      this.health.disconnected(trouble, CONNECTING);
    }
  }

  /** While anything fails, makes again what has vanished. Returns when the link has ended or is not worth keeping. */
  private async tend(link: Link): Promise<void> {
    let wellAt = performance.now();
    while (link === this.link && performance.now() - wellAt < PATIENCE_MS) {
      if (!this.trouble) wellAt = performance.now();
      else if (await this.attempt(PREPARING, () => ensureStorage(link, this.warn)))
        this.succeeded(CONNECTING);
      if (link === this.link) await this.pause(CHECK_MS);
    }
  }
}
