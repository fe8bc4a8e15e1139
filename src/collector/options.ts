import type { TlsOptions } from '../ipfix/tls';
import type { EventFilter } from '../protocol/filter';
import type { Integer } from '../protocol/values';
import type { CollectorStatus, FlowDetail, FlowPage, JourneyPage, Outcome, Topology } from './types';

export interface CollectorOptions {
  /** Where to listen for exporters, each as `udp://`, `tcp://` or `tls://HOST:PORT`. Port 0 is any free one. */
  ipfix?: readonly string[];
  /** Needed for `tls://`. */
  tls?: Partial<TlsOptions>;
  /** IPFIX files to read first, such as one from each node. */
  files?: readonly string[];
  /** `HOST:PORT` for the page, the HTTP API and the metrics. Without it nothing is served. */
  http?: string;
  /** Demanded of every HTTP request. Required unless `http` is a loopback address. */
  token?: string;
  /** The URL of a NATS server with JetStream, or of several in one cluster, through which collectors share the work. */
  nats?: string | readonly string[];
  /** A file with `USER:PASSWORD` or a token, or a NATS `.creds` file. It is read again for each connection. */
  natsCredentialsFile?: string;
  /** What such a file would hold. Used if there is no file, and no login in the URL. */
  natsCredentials?: string;
  /** The one that the agents use. Default 32473. */
  enterpriseNumber?: Integer;
  /** How long a packet's events are waited for. Default 3000. */
  settleMs?: Integer;
  /** Default 250,000. */
  maxFlows?: Integer;
  /** The most events that wait for the rest of their packet. Default 4,000,000. */
  maxPendingEvents?: Integer;
  /** Told of trouble that the collector works around, such as NATS being away or a failed TLS handshake, and when NATS is back. */
  onWarning?: (text: string) => void;
}

/** Several values for one key mean "or"; different keys mean "and". */
export interface FlowSelection extends Omit<EventFilter, 'role' | 'kind'> {
  /** A flow's `id`. */
  id?: string;
  /** A node that the flow passes. */
  node?: Integer | readonly Integer[];
  /** Words that must all match: a port, flow ID or node, a prefix, or part of an address, protocol or reason. */
  search?: string;
  /** At most 1000. */
  limit?: Integer;
  /** The `next` of the page before. */
  cursor?: string;
}

export interface FlowQuery extends FlowSelection {
  /** Largest or latest first. Default `firstSeen`, the one order that stays still while you page. */
  sort?: 'firstSeen' | 'lastSeen' | 'packets' | 'lost' | 'delay';
}

export interface JourneyQuery extends FlowSelection {
  outcome?: Outcome | readonly Outcome[];
  sequence?: Integer;
}

/** A running collector. */
export interface Collector {
  /** Where it listens for exporters, with the ports that it was given. */
  readonly ipfix: readonly string[];
  /** The address of the page, if it is served. */
  readonly url?: string;
  flows(query?: FlowQuery): Promise<FlowPage>;
  /** Rejects with `NOT_FOUND` if there is no such flow. */
  flow(id: string): Promise<FlowDetail>;
  /** Newest first. */
  journeys(query?: JourneyQuery): Promise<JourneyPage>;
  topology(): Promise<Topology>;
  status(): Promise<CollectorStatus>;
  close(): Promise<void>;
}
