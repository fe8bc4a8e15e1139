import { isDeepStrictEqual } from 'node:util';
import type { Peer } from '../ipfix/export/socket-target';
import { LIMITS } from '../node/limits';
import type { IoamNode } from '../node/node';

/** Keeps the node told of the collectors' addresses, so that it never marks an export. */
export class Exemptions {
  private wanted: Peer[] = [];
  private told?: { state: number; peers: Peer[]; done: Promise<void> };

  constructor(private readonly node: IoamNode) {}

  set(peers: readonly Peer[]): Promise<void> {
    // Neither IPv4's loopback nor a link-local address with its zone is ever marked.
    const markable = peers.filter(({ address }) => !address.startsWith('127.') && !address.includes('%'));
    // Names can resolve to more addresses than the node holds. Their ports are then exempt at any address.
    const ports = [...new Set(markable.map(({ port }) => port))];
    this.wanted =
      markable.length > LIMITS.collectors ? ports.map((port) => ({ address: '::', port })) : markable;
    return this.sync();
  }

  /** Changes the node only if the addresses are new, or it was reset and set up again. */
  async sync(): Promise<void> {
    const state = this.node.store.identity();
    if (state === undefined) return;
    const peers = this.wanted;
    if (this.told?.state !== state || !isDeepStrictEqual(this.told.peers, peers)) {
      const done = this.node.setCollectors(peers).catch((error) => {
        this.told = undefined;
        throw error;
      });
      this.told = { state, peers, done };
    }
    await this.told.done;
  }
}
