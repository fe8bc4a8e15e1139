/** The size of every table. A test holds these to bpf/lib/layout.h. */
export const LIMITS = Object.freeze({
  interfaces: 256,
  namespaces: 256,
  schemas: 256,
  schemaBytes: 1020,
  routes: 16_384,
  /** Routes that one packet is tried against: those of its prefix, and of the prefixes around it. */
  routeChain: 32,
  /** The N of K/N. */
  frequency: 1_000_000,
  /** The size of the flow table, unless `flowTableSize` is set. */
  flows: 262_144,
  flowTableSize: 4_194_304,
  /** Beyond these two, the entries used least recently make room. */
  suspensions: 4096,
  pathMtus: 4096,
  /** Tunnels' ends that the agent probes. */
  probedEnds: 256,
  exportPorts: 16,
  /** Collectors that the agent exports to. */
  collectors: 16,
  eventRateLimit: 1_000_000_000,
});
