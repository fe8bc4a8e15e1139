import { isDeepStrictEqual } from 'node:util';
import { asIoamError } from '../node/kernel/addon';
import { LIMITS } from '../node/limits';
import type { NodeDocument } from '../node/state/document';
import { buildId } from '../node/state/objects';
import type { Store } from '../node/state/store';
import { SuspensionTable, type WholeTunnel } from '../node/state/suspension-table';
import { addressInside, parsePrefix } from '../protocol/address';
import { explainCause } from '../protocol/suspension';
import { CALM_MS, EndProber, type EndState } from './end-prober';
import type { Say } from './options';
import type { Tunnel } from './probe-socket';
import { resumeSilentTunnel, suspendSilentTunnel } from './silent-tunnels';

export type EndCounts = Record<EndState | 'notProbed', number>;

const nameOf = ({ end, ipv4 }: WholeTunnel): string => (ipv4 ? `${end} for IPv4` : end);

/** One for each end and IP version, from the first route that has both. */
function tunnelsOf(document: NodeDocument | undefined): Tunnel[] {
  // Only this release's programs are known to wrap a probe, and they do so only on a core interface.
  if (document?.build !== buildId() || document.config.interfaces.every(({ edge }) => edge)) return [];
  const chosen = new Map(document.tunnelSources.map(({ tundst, tunsrc }) => [tundst, tunsrc]));
  const tunnels = new Map<string, Tunnel>();
  for (const { prefix, tundst: end, tunsrc } of document.config.routes) {
    const ipv4 = !prefix.includes(':');
    if (!end || tunnels.has(nameOf({ end, ipv4 }))) continue;
    const source = tunsrc ?? chosen.get(end) ?? '::';
    const destination = ipv4 ? addressInside(parsePrefix(prefix)) : end;
    tunnels.set(nameOf({ end, ipv4 }), { end, ipv4, source, destination });
  }
  return [...tunnels.values()];
}

/** Probes the ends of the node's tunnels, and keeps marking suspended in those whose end is silent. */
export class TunnelWatch {
  private readonly table: SuspensionTable;
  private readonly probers = new Map<string, EndProber>();
  private notProbed = 0;
  private lastProblem?: string;

  constructor(
    private readonly store: Store,
    private readonly say: Say,
  ) {
    this.table = new SuspensionTable(store);
  }

  get counts(): EndCounts {
    const counts = { answering: 0, silent: 0, unknown: 0, notProbed: this.notProbed };
    for (const { state } of this.probers.values()) counts[state]++;
    return counts;
  }

  async follow(document: NodeDocument | undefined): Promise<void> {
    const tunnels = tunnelsOf(document);
    const wanted = new Map(tunnels.slice(0, LIMITS.probedEnds).map((tunnel) => [nameOf(tunnel), tunnel]));
    for (const [name, prober] of this.probers) {
      if (isDeepStrictEqual(wanted.get(name), prober.tunnel)) continue;
      await prober.stop();
      this.probers.delete(name);
      if (!wanted.has(name)) resumeSilentTunnel(this.table, prober.tunnel);
    }
    for (const [name, tunnel] of wanted) if (!this.probers.has(name)) this.start(tunnel);
    const notProbed = tunnels.length - wanted.size;
    if (notProbed > 0 && notProbed !== this.notProbed) {
      this.say(
        'warning',
        `the agent probes ${wanted.size} tunnels' ends at most, which leaves out ${notProbed} from ${tunnels[wanted.size].end} on; put the routes that matter most first`,
      );
    }
    this.notProbed = notProbed;
  }

  /** What is suspended stays so until it runs out, which bridges a restart. */
  async close(): Promise<void> {
    await Promise.all([...this.probers.values()].map((prober) => prober.stop()));
  }

  private start(tunnel: Tunnel): void {
    const end = nameOf(tunnel);
    // Spread over the second, so that many ends make no burst.
    const firstPauseMs = (CALM_MS * this.probers.size) / LIMITS.probedEnds;
    const prober = new EndProber(this.store.netns, tunnel, firstPauseMs, {
      onState: (state, before) => this.act(tunnel, state, before),
      onFailure: ({ message }) =>
        this.say(
          'warning',
          `cannot probe the tunnel's end ${end} (${message}); check this node's route to it, and its firewall`,
        ),
    });
    this.probers.set(end, prober);
  }

  private act(tunnel: Tunnel, state: EndState, before: EndState): void {
    const end = nameOf(tunnel);
    try {
      if (state === 'silent') suspendSilentTunnel(this.table, tunnel);
      if (state === 'answering') resumeSilentTunnel(this.table, tunnel);
    } catch (error) {
      const { message } = asIoamError(error, 'write a suspension');
      if (message !== this.lastProblem) this.say('warning', message);
      this.lastProblem = message;
      return;
    }
    if (state === 'silent' && before !== 'silent')
      this.say('warning', `marking is suspended in the tunnel to ${end}: ${explainCause('silent')}`);
    if (state === 'answering')
      this.say('info', `the tunnel's end ${end} answers${before === 'silent' ? ' again' : ''}`);
  }
}
