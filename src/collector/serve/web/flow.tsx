import type { VNode } from 'preact';
import { durationText, packetsText, shareText } from '../../diagnose/wording';
import type { FlowDetail } from '../../types';
import { Chart } from './chart';
import { delayText, flowText, number, protocolText, sampledText } from './format';
import { Journeys } from './journeys';
import { useNodeName } from './names';
import { usePoll } from './poll';

const OUTCOMES = {
  lost: 'lost',
  uncertain: 'uncertain',
  reordered: 'reordered',
  duplicates: 'duplicates',
  missingEvents: 'missing events',
  pathChanges: 'path changes',
} as const;

function Hops({ flow: { hops, drops } }: { flow: FlowDetail }): VNode {
  const nameOf = useNodeName();
  return (
    <>
      <table>
        <thead>
          <tr>
            <th>Hop</th>
            {['Packets', 'Lost', 'Median', 'p99'].map((name) => (
              <th key={name} class="figure">
                {name}
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {hops.map(({ from, to, packets, lost, dropped, silentNodes, delayNs, delayAboveFloor }) => (
            <tr key={`${from} ${to}`}>
              <td>
                {nameOf(from)} → {nameOf(to)}{' '}
                {silentNodes > 0 && <span class="note">past {silentNodes} without IOAM</span>}
              </td>
              <td class="figure">{number(packets)}</td>
              <td class={lost > dropped ? 'figure bad' : 'figure note'}>{number(lost - dropped)}</td>
              <td class="figure">{delayText(delayNs, delayAboveFloor)}</td>
              <td class="figure">{delayText(delayNs, delayAboveFloor, 'p99')}</td>
            </tr>
          ))}
        </tbody>
      </table>
      {drops.map(({ node, reason, description, packets, estimatedPackets }) => (
        <p key={`${node} ${reason}`} class="drop" title={reason}>
          Node {nameOf(node)} dropped {packetsText(packets, estimatedPackets)}:{' '}
          <span class="bad">{description}</span>
        </p>
      ))}
    </>
  );
}

export function FlowPanel({ id, paused }: { id: string; paused: boolean }): VNode {
  const { data: flow, error } = usePoll<FlowDetail>(`flows/${id}`, {}, paused);
  if (!flow) {
    return (
      <section>
        <p class="empty">{error}</p>
      </section>
    );
  }
  const { history } = flow;
  const times = history.map(({ time }) => Date.parse(time) / 1000);
  return (
    <section class="flow">
      <h2>
        {protocolText(flow)} {flowText(flow)}
        {flow.src && flow.flowId !== undefined && <small>flow ID {flow.flowId}</small>}
      </h2>
      {error && <p class="empty warn">{error}</p>}
      <dl class="totals">
        <div>
          <dt>packets</dt>
          <dd>{sampledText(flow.packets, flow.estimatedPackets)}</dd>
        </div>
        {(Object.keys(OUTCOMES) as (keyof typeof OUTCOMES)[]).map((key) => (
          <div key={key}>
            <dt>{OUTCOMES[key]}</dt>
            <dd class={flow[key] === 0 ? 'note' : key === 'lost' ? 'bad' : 'warn'}>{number(flow[key])}</dd>
          </div>
        ))}
      </dl>
      <Chart
        title={flow.delayAboveFloor ? 'Delay above the floor, end to end' : 'Delay, end to end'}
        times={times}
        format={durationText}
        lines={[
          { label: 'mean', colour: '--accent', values: history.map(({ meanDelayNs }) => meanDelayNs) },
          { label: 'max', colour: '--note', values: history.map(({ maxDelayNs }) => maxDelayNs) },
        ]}
      />
      <Chart
        title="Loss"
        times={times}
        format={(share) => shareText(share, 1)}
        lines={[
          {
            label: 'lost',
            colour: '--bad',
            values: history.map(({ packets, lost }) => (packets ? lost / packets : null)),
          },
        ]}
      />
      <Hops flow={flow} />
      <Journeys id={id} paused={paused} />
    </section>
  );
}
