/** Bulk TCP across four routers with every packet marked, against the same without a route. */
import type { Hook } from '../../src';
import { formDomain, LAB_NAMESPACE, setCoreMtu, setOffloads } from '../../src/lab/domain';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { awaitPath, transfer } from '../../src/lab/traffic';
import { median, readingEvents } from '../support/tools';

export interface TcpResult {
  hook: Hook;
  offloads: 'on' | 'off';
  coreMtu: number;
  mode: string;
  gigabits: number;
  ratio: number;
  /** Of the bytes sent, the share in marked packets. */
  marked: number;
}

const MODES = ['inline', 'encap'] as const;
const PORTS = { unmarked: 7000, inline: 7001, encap: 7002 };

export async function measureTcp(hook: Hook, turns: number): Promise<TcpResult[]> {
  const lab = await Lab.create(line(4));
  const results: TcpResult[] = [];
  try {
    await formDomain(lab, hook);
    await awaitPath(lab, 'source', 'sink');
    const r1 = lab.node('r1');
    for (const mode of MODES) {
      await r1.route.add(lab.address('sink'), {
        ns: LAB_NAMESPACE,
        mode,
        dport: PORTS[mode],
        tundst: mode === 'encap' ? lab.address('r4') : undefined,
      });
    }
    for (const router of lab.topology.routers) await lab.node(router).set({ eventRateLimit: 0 });
    for (const [offloads, coreMtu] of [
      ['on', 1500],
      ['on', 1600],
      ['off', 1500],
      ['off', 1600],
    ] as const) {
      setOffloads(lab, offloads);
      setCoreMtu(lab, coreMtu);
      const bytes = offloads === 'on' && hook === 'tc' ? 100e6 : 15e6;
      const run = async (port: number): Promise<number> => {
        const start = performance.now();
        await transfer(lab, { from: 'source', to: 'sink', port, bytes });
        return (8 * bytes) / (performance.now() - start) / 1e6;
      };
      for (const mode of MODES) {
        const [rates, ratios]: number[][] = [[], []];
        let markedBytes = 0;
        for (let turn = 0; turn < turns; turn++) {
          const unmarked = await run(PORTS.unmarked);
          // Read afterwards: this process is also both ends of the connection.
          const reader = await r1.openReader({});
          rates.push(await run(PORTS[mode]));
          ratios.push(rates[turn] / unmarked);
          for (let batch = reader.read(); batch; batch = reader.read()) {
            for (let index = 0; index < batch.length; index++) markedBytes += batch.packetLength(index);
          }
          reader.close();
          // So that no ring is full in the next turn, when its events would cost less.
          for (const router of lab.topology.routers)
            await readingEvents(lab.node(router), async () => undefined);
        }
        results.push({
          hook,
          offloads,
          coreMtu,
          mode,
          gigabits: median(rates),
          ratio: median(ratios),
          marked: Math.min(1, markedBytes / turns / bytes),
        });
      }
    }
    return results;
  } finally {
    await lab.close();
  }
}
