import type { DestinationStatus } from '../ipfix/export/target';
import type { TlsOptions } from '../ipfix/tls';
import type { Change } from '../node/config/types';
import type { Integer } from '../protocol/values';

/** What the `agent` section of a configuration file holds. */
export interface AgentSettings {
  /** The collectors, each as `udp://`, `tcp://` or `tls://HOST:PORT`. */
  ipfix?: readonly string[];
  /** An IPFIX file to append to. */
  record?: string;
  /** Flow collectors, given like `ipfix`. They get one record for each flow and interval. */
  summaries?: readonly string[];
  /** Seconds between those records, from 0.1 to 3600. Default 10. */
  summaryInterval?: number | string;
  /** Needed for `tls://`. */
  tls?: Partial<TlsOptions>;
  /** `HOST:PORT` to serve `/metrics` and `/healthz` on. */
  metrics?: string;
  /** `uliege` is the wire format of the paper's exporter. Default `ioamctl`. */
  format?: 'ioamctl' | 'uliege';
  /** The IANA enterprise number of the IOAM elements. Default 32473. */
  enterpriseNumber?: Integer;
  /** Default: the node ID. */
  observationDomain?: Integer;
  /** The size of a UDP packet with its IPv6 header. Default 1280. */
  mtu?: Integer;
  /** The most that waits for each destination. Default 16. */
  queueMiB?: Integer;
  /** Seconds between templates over UDP. Default 5. */
  templateRefresh?: Integer;
  /** Seconds between attempts to reach a destination. Default 1. */
  reconnectInterval?: Integer;
}

export interface AgentOptions extends AgentSettings {
  /** The node's network namespace. The agent exports from that of the process. */
  netns?: string;
  /** A configuration file to apply now and at each `reload`. The options here override its `agent` section. */
  config?: string;
  /** Told of what an operator would want in a log, such as a collector going down. */
  onMessage?: (level: 'info' | 'warning', text: string) => void;
}

export type Say = NonNullable<AgentOptions['onMessage']>;

export interface AgentStatus {
  observationDomain: number;
  destinations: DestinationStatus[];
  /** Where the metrics are served, if they are. */
  metricsUrl?: string;
  /** While it sends summaries: the flows in its table, and the events of flows that found the table full. */
  summaries?: { flows: number; leftOut: number };
  reloads: { succeeded: number; failed: number };
}

/** A running agent. */
export interface Agent {
  status(): AgentStatus;
  /** Reads the configuration and TLS files again, and returns what changed on the node. A failure changes nothing. */
  reload(): Promise<Change[]>;
  /** Sends what is queued, for two seconds at most. The node keeps marking, and its events wait in the ring. */
  close(): Promise<void>;
  /** Resolves after `close`, and rejects if the agent stopped because the node could no longer be read. */
  readonly closed: Promise<void>;
}
