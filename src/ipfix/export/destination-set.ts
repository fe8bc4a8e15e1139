import { isDeepStrictEqual } from 'node:util';
import type { Endpoint } from '../endpoint';
import type { TlsCredentials } from '../tls';
import { Destination, type DestinationSettings } from './destination';
import { fileTarget } from './file-target';
import type { NodeCounts, SessionFormat } from './format';
import { type Peer, socketTarget } from './socket-target';
import type { DestinationStatus, Target } from './target';

/** How long a destination that is no longer wanted has to take what is queued for it. */
const CLOSE_MILLISECONDS = 2000;

export interface DeliverySettings {
  collectors: readonly Endpoint[];
  record?: string;
  tls?: TlsCredentials;
  mtu: number;
  queueMiB: number;
  /** In seconds, like the next. */
  templateRefresh: number;
  reconnectInterval: number;
}

export interface DeliveryHooks {
  /** The addresses in use, told before any packet goes to a new one. */
  onAddresses(addresses: Peer[]): Promise<void>;
  onState(status: DestinationStatus): void;
}

/** The collectors and the file that get the same records. They can change while it runs. */
export class DestinationSet {
  active: Destination[] = [];
  private readonly closing = new Set<Promise<void>>();
  private readonly peers = new Map<string, Peer[]>();
  /** What all destinations have in common, and the settings that it was made from. */
  private present?: { shared: DestinationSettings; settings: DeliverySettings };
  private counts: NodeCounts = { nodeId: null, emitted: 0, lost: 0, rateLimited: 0 };

  constructor(private readonly hooks: DeliveryHooks) {}

  /** A destination whose settings stay the same keeps its session. Any other hands over to its successor. */
  configure(settings: DeliverySettings, format: SessionFormat, observationDomain: number): void {
    const { present, active: previous } = this;
    const keeps = (...keys: (keyof DeliverySettings)[]): boolean =>
      keys.every((key) => isDeepStrictEqual(settings[key], present?.settings[key]));
    const keepsSessions =
      format === present?.shared.format &&
      observationDomain === present.shared.observationDomain &&
      keeps('mtu', 'queueMiB', 'templateRefresh', 'reconnectInterval');
    const goesOn = ({ target }: Destination): boolean =>
      keepsSessions && !target.hasMoved?.() && (target.transport !== 'tls' || keeps('tls'));
    const shared: DestinationSettings = {
      format,
      observationDomain,
      queueBytes: settings.queueMiB * 2 ** 20,
      templateRefreshMilliseconds: settings.templateRefresh * 1000,
      reconnectMilliseconds: settings.reconnectInterval * 1000,
    };

    this.active = this.targetsOf(settings).map(
      (target) =>
        previous.find((destination) => destination.target.name === target.name && goesOn(destination)) ??
        new Destination(target, shared, this.counts, this.hooks.onState),
    );
    this.present = { shared, settings };
    for (const destination of previous) if (!this.active.includes(destination)) this.retire(destination);
  }

  report(counts: NodeCounts): void {
    this.counts = counts;
    for (const destination of this.active) destination.report(counts);
  }

  async close(): Promise<void> {
    for (const destination of this.active) this.retire(destination);
    await Promise.all(this.closing);
  }

  private targetsOf({ collectors, record, mtu, tls }: DeliverySettings): Target[] {
    const onAddresses = (name: string, peers: Peer[]): Promise<void> => {
      this.peers.set(name, peers);
      const inUse = this.active.flatMap(({ target }) => this.peers.get(target.name) ?? []);
      return this.hooks.onAddresses(inUse);
    };
    const targets = collectors.map((endpoint) => socketTarget(endpoint, { mtu, tls, onAddresses }));
    return record === undefined ? targets : [...targets, fileTarget(record)];
  }

  private retire(destination: Destination): void {
    const { name } = destination.target;
    const successor = this.active.find(({ target }) => target.name === name);
    if (!successor) this.peers.delete(name);
    else if (successor !== destination) successor.takeOver(destination);
    const closed: Promise<void> = destination
      .close(CLOSE_MILLISECONDS)
      .then(() => void this.closing.delete(closed));
    this.closing.add(closed);
  }
}
