import { addressBytes, formatIpv6, parseAddress } from '../protocol/address';
import type { EventBatch } from '../protocol/batch';
import { IoamError, invalid, quote } from '../protocol/error';
import {
  checkLimit,
  type NoOptions,
  optional,
  optionsOf,
  refuseOptions,
  withoutUndefined,
} from '../protocol/fields';
import { compileFilter } from '../protocol/filter';
import type { Summary } from '../protocol/summary';
import { parseBoolean } from '../protocol/values';
import { type ChangeResult, changeNode, type Edit, previewChange, resetNode } from './change';
import { warningsOfAttach } from './change-warnings';
import { emptyConfig, parseConfig } from './config/config';
import {
  INTERFACE_KEYS,
  NODE_KEYS,
  parseInterface,
  parseInterfaceName,
  parseNodeSettings,
} from './config/items';
import type { AttachOptions, Config, ConfigInput, NodeOptions } from './config/types';
import { EventReader } from './events/reader';
import {
  type BatchOptions,
  batchesOf,
  checkReadOptions,
  type EventOptions,
  type EventStream,
  SingleEvents,
} from './events/stream';
import type { DoctorReport } from './finding';
import { type Flow, readFlows } from './flows';
import { addon, asIoamError } from './kernel/addon';
import { listDevices } from './kernel/devices';
import { Netns } from './kernel/netns';
import { requireCapabilities, TO_READ } from './kernel/privilege';
import { LIMITS } from './limits';
import { withMainline } from './mainline';
import { followRenames, noSuchInterface } from './resolve';
import { type Configurable, Namespaces, Routes, Schemas } from './sections';
import type { Collector } from './state/document';
import { Store } from './state/store';
import { readStats, type Stats } from './stats';
import { type Status, type Survey, survey } from './status';
import type { TopOptions } from './summary/top';
import { parseResumeAddress, type ResumeResult, resumeMarking, withSuspensions } from './suspensions';

export interface OpenOptions {
  /** A name from `ip netns`, or a path such as /proc/PID/ns/net. Default: this process's own. */
  netns?: string;
}

function namesOf(interfaces: string | readonly string[]): string[] {
  const names = [...new Set([interfaces].flat().map(parseInterfaceName))];
  if (names.length === 0) throw invalid('name at least one interface');
  return names;
}

function isDryRun(options: { dryRun?: boolean }): boolean {
  return (
    optional(optionsOf(options, ['dryRun']), 'dryRun', (value) => parseBoolean(value, 'dryRun')) ?? false
  );
}

/**
 * An IOAM node: one Linux network namespace. Its state lives in the kernel and outlasts this object, which any
 * number of processes may have open. Each change takes effect whole or not at all, and without costing a packet.
 */
export class IoamNode {
  readonly namespace: Namespaces;
  readonly schema: Schemas;
  readonly route: Routes;
  /** @internal */ readonly netns: Netns;
  /** @internal */ readonly store: Store;
  private readonly readers = new Set<EventReader>();
  private readonly pending = new Set<Promise<unknown>>();
  private lastChange: Promise<unknown> = Promise.resolve();
  private closed = false;

  private constructor(netns: Netns) {
    this.netns = netns;
    this.store = new Store(netns);
    const self: Configurable = {
      read: () => this.config(),
      edit: (change) => this.change({ config: (present) => ({ ...present, ...change(present) }) }),
    };
    this.namespace = new Namespaces(self);
    this.schema = new Schemas(self);
    this.route = new Routes(self);
  }

  /** Opening changes nothing. */
  static async open(options: OpenOptions = {}): Promise<IoamNode> {
    optionsOf(options, ['netns']);
    try {
      addon();
      requireCapabilities(TO_READ, 'opening a node');
      return new IoamNode(Netns.open(options.netns));
    } catch (error) {
      throw asIoamError(error, 'open the node');
    }
  }

  /** Makes interfaces part of the domain. For one that is attached already, the options replace those it had. */
  async attach(interfaces: string | readonly string[], options: AttachOptions = {}): Promise<ChangeResult> {
    const names = namesOf(interfaces);
    const added = names.map((name) => parseInterface({ ...optionsOf(options, INTERFACE_KEYS), name }));
    const { changes, warnings } = await this.change({
      config: (present, devices) => {
        const unknown = names.find((name) => !devices.some((device) => device.name === name));
        if (unknown) throw new IoamError('NOT_FOUND', noSuchInterface(unknown, devices));
        const kept = present.interfaces.map((item) => added.find(({ name }) => name === item.name) ?? item);
        return { ...present, interfaces: [...new Set([...kept, ...added])] };
      },
    });
    return { changes, warnings: [...warnings, ...warningsOfAttach(changes, options)] };
  }

  async detach(interfaces: string | readonly string[], options?: NoOptions): Promise<ChangeResult> {
    refuseOptions(options);
    const names = namesOf(interfaces);
    return this.change({
      config: (present) => {
        const unknown = names.find((name) => !present.interfaces.some((item) => item.name === name));
        if (unknown)
          throw new IoamError(
            'NOT_FOUND',
            `${quote(unknown)} is not attached; "ioamctl status" lists the interfaces that are`,
          );
        return { ...present, interfaces: present.interfaces.filter(({ name }) => !names.includes(name)) };
      },
    });
  }

  /** `ioamctl node set`: changes the given settings and keeps the others. */
  async set(options: NodeOptions): Promise<ChangeResult> {
    const given = withoutUndefined(optionsOf(options, NODE_KEYS));
    return this.change({
      config: (present) => ({
        ...present,
        node: parseNodeSettings({ ...present.node, ...given }),
      }),
    });
  }

  /** Makes the node match `config`, and removes what that leaves out. */
  async apply(config: ConfigInput, options: { dryRun?: boolean } = {}): Promise<ChangeResult> {
    return this.applyParsed(parseConfig(config), options);
  }

  /** `apply` for what `parseConfig` gave. @internal */
  async applyParsed(wanted: Config, options: { dryRun?: boolean }): Promise<ChangeResult> {
    return this.change({ config: () => wanted, strict: true }, isDryRun(options));
  }

  /** Adds the namespaces, schemas, IDs and enabled interfaces of the kernel's own IOAM, which is left as it is. */
  async import(options: { dryRun?: boolean } = {}): Promise<ChangeResult> {
    return this.change(
      { config: (present, devices) => withMainline(present, this.netns, devices) },
      isDryRun(options),
    );
  }

  /**
   * Does what every change does besides: puts this release's programs in place, attaches to interfaces that have
   * come back, and looks up default IDs and tunnel sources again.
   */
  async refresh(options?: NoOptions): Promise<ChangeResult> {
    refuseOptions(options);
    return this.change({ config: (present) => present });
  }

  /** Clears suspensions and learnt MTUs: all, or those of one destination or tunnel's end. */
  async resume(address?: string, options?: NoOptions): Promise<ResumeResult> {
    refuseOptions(options);
    const only = address === undefined ? undefined : parseResumeAddress(address);
    return this.inTurn(() => resumeMarking(this.store, only));
  }

  /** Removes everything of ioamctl's from the node, and nothing else. */
  async reset(options?: NoOptions): Promise<void> {
    refuseOptions(options);
    return this.inTurn(() => resetNode(this.store));
  }

  /** The present configuration, as `apply` takes it. */
  async config(): Promise<Config> {
    const read = (): Promise<Config | undefined> =>
      this.store.read(
        (_maps, document) => followRenames(this.store, document, listDevices(this.netns)).config,
      );
    return (await this.run('read the node', read)) ?? emptyConfig();
  }

  async status(): Promise<Status> {
    return this.run('read the node', async () =>
      withSuspensions(this.store, (await survey(this.store)).status),
    );
  }

  /** `status` without suspensions, learnt MTUs and warnings, and what it was made from. @internal */
  async survey(): Promise<Survey> {
    return this.run('read the node', () => survey(this.store, { warns: false }));
  }

  /** Probes the kernel and the interfaces for what would hamper IOAM. It changes nothing. */
  async doctor(): Promise<DoctorReport> {
    const { diagnose } = require('./doctor/doctor') as typeof import('./doctor/doctor');
    return this.run('examine the node', () => diagnose(this.store));
  }

  async stats(): Promise<Stats> {
    return this.run('read the counters', () => readStats(this.store));
  }

  /** The flows that this node marks, the busiest first. */
  async flows(options?: NoOptions): Promise<Flow[]> {
    refuseOptions(options);
    return this.run('read the flows', () => readFlows(this.store));
  }

  /** The node's events from this call on, until the loop is left or the signal aborts. */
  events(options: EventOptions = {}): EventStream {
    checkReadOptions(options, 'filter');
    const accepts = compileFilter(options.filter);
    return new SingleEvents(this.startReader(options), options.signal, accepts);
  }

  /** `events`, under the command's name. */
  monitor(options?: EventOptions): EventStream {
    return this.events(options);
  }

  /** Like `events`, but several times faster, since it makes no object for an event. */
  batches(options: BatchOptions = {}): AsyncIterableIterator<EventBatch> {
    checkReadOptions(options);
    return batchesOf(this.startReader(options), options);
  }

  /** A summary of the marked flows for each interval from this call on. It takes no event from any other reader. */
  top(options: TopOptions = {}): AsyncIterableIterator<Summary> {
    const { Top } = require('./summary/top') as typeof import('./summary/top');
    return new Top(options, () => this.newReader(false));
  }

  /** Waits for calls under way, and ends all iteration over events. The node goes on as it is. Safe to call twice. */
  async close(): Promise<void> {
    this.closed = true;
    await Promise.allSettled(this.pending);
    for (const reader of this.readers) reader.close();
    this.netns.close();
  }

  /** @internal */
  async openReader({ consume }: BatchOptions): Promise<EventReader> {
    // A consumer's lock is part of the state, so there must be some.
    if (consume && this.store.identity() === undefined) await this.refresh();
    return this.run("read the node's events", async () => {
      const reader = this.newReader(consume ?? false);
      try {
        if (consume) await reader.claim();
        return reader;
      } catch (error) {
        reader.close();
        throw error;
      }
    });
  }

  /** Where the agent exports to. Packets to and from these are never marked. @internal */
  async setCollectors(collectors: readonly Collector[]): Promise<void> {
    checkLimit(collectors, 'collectors', LIMITS.collectors);
    const checked = collectors.map(({ address, port }) => ({
      // Mapped if it is IPv4, so that the first release can still read the document.
      address: formatIpv6(addressBytes(parseAddress(address))),
      port,
    }));
    await this.change({ config: (present) => present, collectors: checked });
  }

  /** An onlooker starts at once, and fails at once. A consumer's failure shows when it is first read. */
  private startReader(options: BatchOptions): Promise<EventReader> {
    if (!options.consume) return Promise.resolve(this.newReader(false));
    const opening = this.openReader(options);
    opening.catch(() => undefined);
    return opening;
  }

  private newReader(consumes: boolean): EventReader {
    this.checkOpen();
    const reader: EventReader = new EventReader(this.store, consumes, () => this.readers.delete(reader));
    this.readers.add(reader);
    return reader;
  }

  private change(edit: Edit, dryRun = false): Promise<ChangeResult> {
    if (dryRun) return this.run('read the node', () => previewChange(this.store, edit));
    return this.inTurn(() => changeNode(this.store, edit));
  }

  /** Changes take effect in the order of the calls, also if the caller does not wait for each. */
  private inTurn<T>(change: () => Promise<T>): Promise<T> {
    const before = this.lastChange;
    const result = this.run('change the node', () => before.then(change));
    this.lastChange = result.catch(() => undefined);
    return result;
  }

  private async run<T>(doing: string, action: () => Promise<T>): Promise<T> {
    this.checkOpen();
    const running = action();
    this.pending.add(running);
    try {
      return await running;
    } catch (error) {
      throw asIoamError(error, doing);
    } finally {
      this.pending.delete(running);
    }
  }

  private checkOpen(): void {
    if (this.closed) throw new IoamError('CLOSED', 'this node was closed; open it again');
  }
}
