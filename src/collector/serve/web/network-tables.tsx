import type { VNode } from 'preact';
import { durationText, portText } from '../../diagnose/wording';
import type { ClockEstimate, Topology } from '../../types';
import { delayText, number, sampledText } from './format';
import { useNodeName } from './names';

const MAX_ROWS = 50;

function Head({ names, figures }: { names: string[]; figures: string[] }): VNode {
  return (
    <thead>
      <tr>
        {[...names, ...figures].map((name) => (
          <th key={name} class={figures.includes(name) ? 'figure' : undefined}>
            {name}
          </th>
        ))}
      </tr>
    </thead>
  );
}

function Title({ name, total }: { name: string; total: number }): VNode {
  return (
    <h2>
      {name} <small>{total > MAX_ROWS ? `the ${MAX_ROWS} worst of ${number(total)}` : number(total)}</small>
    </h2>
  );
}

function clockText(clock: ClockEstimate | null): string {
  if (!clock) return '–';
  return `${clock.offsetNs < 0 ? '−' : '+'}${durationText(Math.abs(clock.offsetNs))} ± ${durationText(clock.errorNs)}`;
}

/** One row for each physical link and direction. */
export function LinkTable({ links }: Pick<Topology, 'links'>): VNode {
  const nameOf = useNodeName();
  const rows = links
    .flatMap((hop) => hop.ports.map((link) => ({ hop, link })))
    .sort((a, b) => b.link.lost - a.link.lost);
  return (
    <section class="links">
      <Title name="Links" total={rows.length} />
      <table>
        <Head names={['From', 'To']} figures={['Packets', 'Lost', 'Median', 'p99', 'Deepest queue']} />
        <tbody>
          {rows.slice(0, MAX_ROWS).map(({ hop: { from, to, delayAboveFloor }, link }) => (
            <tr key={JSON.stringify([from, to, link.egress, link.ingress])}>
              <td>
                {nameOf(from)} <span class="note">{portText(link.egress)}</span>
              </td>
              <td>
                {nameOf(to)} <span class="note">{portText(link.ingress)}</span>
              </td>
              <td class="figure">{sampledText(link.packets, link.estimatedPackets)}</td>
              <td class={link.lost ? 'figure bad' : 'figure note'}>
                {sampledText(link.lost, link.estimatedLost)}
              </td>
              <td class="figure">{delayText(link.delayNs, delayAboveFloor)}</td>
              <td class="figure">{delayText(link.delayNs, delayAboveFloor, 'p99')}</td>
              <td class="figure">{link.queueDepth ? number(link.queueDepth.max) : '–'}</td>
            </tr>
          ))}
        </tbody>
      </table>
    </section>
  );
}

export function NodeTable({ nodes }: Pick<Topology, 'nodes'>): VNode {
  const rows = nodes
    .map((node) => ({
      node,
      dropped: node.drops.reduce((sum, { packets }) => sum + packets, 0),
      estimate: node.drops.reduce((sum, { estimatedPackets }) => sum + estimatedPackets, 0),
    }))
    .sort((a, b) => b.dropped - a.dropped);
  return (
    <section class="nodes">
      <Title name="Nodes" total={rows.length} />
      <table>
        <Head names={['Name', 'ID']} figures={['Dropped', 'Median transit', 'Deepest queue', 'Clock']} />
        <tbody>
          {rows.slice(0, MAX_ROWS).map(({ node, dropped, estimate }) => (
            <tr key={node.id}>
              <td>{node.name ?? '–'}</td>
              <td>{node.id}</td>
              <td class={dropped ? 'figure' : 'figure note'}>{sampledText(dropped, estimate)}</td>
              <td class="figure">{delayText(node.transitDelayNs, false)}</td>
              <td class="figure">
                {node.queues.length ? number(Math.max(...node.queues.map(({ max }) => max))) : '–'}
              </td>
              <td class={node.clockUnsynchronised ? 'figure warn' : 'figure'}>{clockText(node.clock)}</td>
            </tr>
          ))}
        </tbody>
      </table>
    </section>
  );
}
