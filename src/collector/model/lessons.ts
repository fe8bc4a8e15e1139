/**
 * With NATS each partition sees only its own flows, and yet needs the whole model: a hop's two directions are
 * different flows. So what one learns goes through the stream to all.
 */
import { BIN_MS, type ClockPair, lowerOf, mergeSample, type Sample } from './clock-pair';
import { noteDeafPort } from './deaf-ports';
import type { Link, Network, NetworkNode } from './network';
import { noteSize } from './sizes';

/** Of each kind, between two sharings. What is left out is learnt again from later packets. */
const MAX_LESSONS = 2048;

type End = [node: number, port: number, exporter: number];
type LinkLesson = [namespace: number, from: End, to: End, silentNodes: number, at: number, size: number];
type ClockLesson = [namespace: number, from: number, to: number, direction: number, sample: Sample];
type DeafLesson = [namespace: number, node: number, port: number, at: number];

/** Plain data, so that it can travel. */
export interface Lessons {
  links: LinkLesson[];
  clocks: ClockLesson[];
  exits: [destination: number, node: number][];
  deafPorts?: DeafLesson[];
}

/** Gathers lessons, each once. */
export class Notebook {
  private readonly links = new Map<string, LinkLesson>();
  private readonly clocks = new Map<string, ClockLesson>();
  private readonly exits = new Map<number, number>();
  private readonly deafPorts = new Map<string, DeafLesson>();

  noteLink(link: Link, from: NetworkNode, to: NetworkNode, at: number, size: number): void {
    const key = `${from.namespace} ${from.id} ${link.egress} ${to.id} ${link.ingress} ${Math.floor(at / BIN_MS)}`;
    if (size <= (this.links.get(key)?.[5] ?? -1) || this.links.size >= MAX_LESSONS) return;
    const ends: [End, End] = [
      [from.id, link.egress, from.exporter],
      [to.id, link.ingress, to.exporter],
    ];
    // JSON has no NaN.
    this.links.set(key, [from.namespace, ...ends, link.silentNodes, at || 0, size]);
  }

  noteSample({ namespace, nodes }: ClockPair, direction: number, sample: Sample): void {
    const key = `${namespace} ${nodes} ${direction} ${Math.floor(sample.at / BIN_MS)}`;
    const known = this.clocks.get(key)?.[4];
    if (known || this.clocks.size < MAX_LESSONS)
      this.clocks.set(key, [namespace, ...nodes, direction, lowerOf(known ?? sample, sample)]);
  }

  noteExit(destination: number, node: number): void {
    if (this.exits.size < MAX_LESSONS) this.exits.set(destination, node);
  }

  noteDeafPort({ namespace, id }: NetworkNode, port: number, at: number): void {
    if (this.deafPorts.size < MAX_LESSONS)
      this.deafPorts.set(`${namespace} ${id} ${port}`, [namespace, id, port, at]);
  }

  /** Undefined if there is nothing new. */
  take(): Lessons | undefined {
    const lessons = {
      links: [...this.links.values()],
      clocks: [...this.clocks.values()],
      exits: [...this.exits],
      deafPorts: [...this.deafPorts.values()],
    };
    for (const table of [this.links, this.clocks, this.exits, this.deafPorts]) table.clear();
    return Object.values(lessons).some(({ length }) => length > 0) ? lessons : undefined;
  }
}

export function learn(
  network: Network,
  { links, clocks, exits, deafPorts = [] }: Lessons,
  now: number,
): void {
  for (const [namespace, near, far, silentNodes, at, size] of links) {
    const [from, to] = [near, far].map(([id, , exporter]) => {
      const node = network.ensureNode(namespace, id);
      if (node && exporter !== 0) node.exporter = exporter;
      return node;
    });
    const link = from && to && network.ensureLink(from, near[1], to, far[1], silentNodes, now);
    if (link && size > 0) noteSize(link, at, size);
  }
  for (const [namespace, a, b, direction, sample] of clocks) {
    const pair = network.findPair(namespace, a, b);
    if (pair) mergeSample(network, pair, direction, sample, now);
  }
  for (const [destination, node] of exits) network.setExit(destination, node);
  for (const [namespace, id, port, at] of deafPorts) {
    const node = network.node(namespace, id);
    if (node) noteDeafPort(node, port, at);
  }
}
