import type { TimestampFormat } from '../../protocol/timestamp';
import type { Integer } from '../../protocol/values';

export const CONFIG_VERSION = 1;

export const HOOKS = ['tc', 'xdp', 'xdp-forward'] as const;
/** The datapath knows modes by their position here. */
export const MODES = ['inline', 'encap', 'auto'] as const;
/** And ways of sampling by theirs. */
export const SAMPLINGS = ['first', 'random', 'flows'] as const;

/** Where the work happens. `xdp-forward` also forwards, past netfilter and the qdiscs. */
export type Hook = (typeof HOOKS)[number];

/** `inline` adds a header, `encap` an IPv6 tunnel; `auto` is inline for the node's own packets only. IPv4 needs a tunnel. */
export type Mode = (typeof MODES)[number];

/**
 * Which K of N are marked: the `first` K of every N packets, each packet at `random` with that chance, or every
 * packet of that share of the `flows`.
 */
export type Sampling = (typeof SAMPLINGS)[number];

export interface NodeOptions {
  /** What collectors call the node. `null` goes back to the network namespace's name, or else the host's. */
  name?: string | null;
  /** 24 bits. `null` goes back to the `ioam6_id` sysctl. */
  id?: Integer | null;
  /** 56 bits. `null` goes back to the `ioam6_id_wide` sysctl. */
  idWide?: Integer | null;
  /** Events a second; 0 lifts the limit. Default 100,000. */
  eventRateLimit?: Integer;
  /** Ports that carry IOAM exports, besides 4739 and 4740. Their packets are never marked. */
  exportPorts?: readonly Integer[];
  /**
   * Places for flows, rounded up to a multiple of 4,096. Allow two for each active flow. `null` goes back to
   * 262,144. With another size, every flow starts anew under a new ID.
   */
  flowTableSize?: Integer | null;
}

export interface AttachOptions {
  /** The interface is the boundary of the IOAM domain. Default false: a core interface. */
  edge?: boolean;
  /** Default `tc`. */
  hook?: Hook;
  /** 16 bits. Default: the interface's `ioam6_id` sysctl. */
  id?: Integer;
  /** 32 bits. Default: the interface's `ioam6_id_wide` sysctl. */
  idWide?: Integer;
}

export interface NamespaceOptions {
  /** 32 bits of namespace data. */
  data?: Integer;
  /** 64 bits of namespace data. */
  wide?: Integer;
  /** Default `posix`. */
  timestamp?: TimestampFormat;
  /** The schema whose data is the opaque snapshot. */
  schema?: Integer;
}

/** Narrows a route to some of the packets for its prefix. */
export interface RouteSelectors {
  /** The egress interface. */
  dev?: string;
  /** The source prefix. */
  from?: string;
  /** A number, or `tcp`, `udp`, `icmp`, `icmpv6` or `sctp`. */
  protocol?: Integer;
  sport?: Integer;
  dport?: Integer;
}

export interface RouteOptions extends RouteSelectors {
  /** The IOAM namespace: 0, or one that was added. */
  ns: Integer;
  /** A number, or field names. Default 0xf00000. */
  traceType?: Integer | readonly string[];
  /** 0x80 flow ID, 0x40 sequence number. Default 0xc0. */
  extFlags?: Integer;
  /** `K/N` marks K of every N packets, or flows. Default `1/1`. */
  freq?: string;
  /** Default `first`. */
  sample?: Sampling;
  /** Default `inline`. */
  mode?: Mode;
  /** Default: the source that the kernel picks for `tundst`, looked up whenever the node changes. */
  tunsrc?: string;
  /** Needed for `encap` and `auto`. */
  tundst?: string;
  /** 0x11 (RFC 9486, the default) or 0x31. */
  optionType?: Integer;
  /** One flow ID, and one run of sequence numbers, for all packets of the route. */
  flowId?: Integer;
}

/** A whole node, as `apply` takes it. */
export interface ConfigInput {
  version: number;
  node?: NodeOptions;
  interfaces?: readonly (AttachOptions & { name: string })[];
  namespaces?: readonly (NamespaceOptions & { id: Integer })[];
  /** Each with `data` as text, or `hex` for other bytes. */
  schemas?: readonly { id: Integer; data?: string; hex?: string }[];
  routes?: readonly (RouteOptions & { prefix: string })[];
}

export interface NodeSettings {
  name?: string;
  id?: number;
  idWide?: bigint;
  eventRateLimit: number;
  exportPorts?: number[];
  flowTableSize?: number;
}

export interface InterfaceConfig {
  name: string;
  edge: boolean;
  hook: Hook;
  id?: number;
  idWide?: number;
}

export interface Namespace {
  id: number;
  data?: number;
  wide?: bigint;
  timestamp: TimestampFormat;
  schema?: number;
}

/** Has `data` if its bytes are printable text, and `hex` otherwise. */
export interface Schema {
  id: number;
  data?: string;
  hex?: string;
}

export interface Route {
  prefix: string;
  ns: number;
  traceType: string;
  extFlags: string;
  freq: string;
  /** Absent for `first`. */
  sample?: Sampling;
  mode: Mode;
  tunsrc?: string;
  tundst?: string;
  optionType: string;
  dev?: string;
  from?: string;
  protocol?: number;
  sport?: number;
  dport?: number;
  flowId?: number;
}

/** A whole node, checked and with its defaults filled in. It is itself a valid `ConfigInput`. */
export interface Config {
  version: typeof CONFIG_VERSION;
  node: NodeSettings;
  interfaces: InterfaceConfig[];
  namespaces: Namespace[];
  schemas: Schema[];
  routes: Route[];
}

/** One difference between two configurations. */
export interface Change {
  action: 'add' | 'change' | 'remove';
  section: 'node' | 'interfaces' | 'namespaces' | 'schemas' | 'routes';
  /** The name, ID or prefix with selectors that tells the item from the others in its section. */
  key: string;
  before?: NodeSettings | InterfaceConfig | Namespace | Schema | Route;
  after?: NodeSettings | InterfaceConfig | Namespace | Schema | Route;
}
