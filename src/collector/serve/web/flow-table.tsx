import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { shareText } from '../../diagnose/wording';
import type { CollectedFlow, FlowPage } from '../../types';
import { clockTime, delayText, flowText, isStale, number, protocolText, sampledText } from './format';
import { useNodeName } from './names';
import { usePoll } from './poll';

const PAGE = 25;
const SORTS = { packets: 'Packets', lost: 'Lost', delay: 'Delay', lastSeen: 'Last seen' };

function Row({ flow, open, now }: { flow: CollectedFlow; open: boolean; now: string }): VNode {
  const [path, ...otherPaths] = flow.paths;
  const nameOf = useNodeName();
  return (
    <tr class={`${open ? 'open' : ''} ${isStale(flow.lastSeen, now) ? 'past' : ''}`}>
      <td>
        <a href={`#${flow.id}`}>
          <span class="note">{protocolText(flow)}</span> {flowText(flow)}
        </a>
      </td>
      <td>
        {path?.nodes.map(nameOf).join(' › ') ?? '–'}{' '}
        {path?.orderUnknown && <span class="warn">order unknown </span>}
        {otherPaths.length > 0 && <span class="note">+{otherPaths.length}</span>}
      </td>
      <td class="figure">{sampledText(flow.packets, flow.estimatedPackets)}</td>
      <td class="figure">
        <span class={flow.lost ? 'bad' : 'note'}>{shareText(flow.lost, flow.packets)}</span>
        {flow.uncertain > 0 && (
          <span class="warn"> +{shareText(flow.uncertain, flow.packets)} uncertain</span>
        )}
      </td>
      <td class="figure">{delayText(flow.delayNs, flow.delayAboveFloor)}</td>
      <td class="figure note">{clockTime(flow.lastSeen)}</td>
    </tr>
  );
}

interface Props {
  namespace?: number;
  node?: number;
  clearNode(): void;
  openFlow?: string;
  now: string;
  paused: boolean;
}

export function FlowTable({ namespace, node, clearNode, openFlow, now, paused }: Props): VNode {
  const [search, setSearch] = useState('');
  const [sort, setSort] = useState('lost');
  const [cursors, setCursors] = useState<string[]>([]);
  const query = { namespace, node, search, sort, limit: PAGE, cursor: cursors.at(-1) };
  const { data, error } = usePoll<FlowPage>('flows', query, paused);
  const { flows = [], total = 0, next } = data ?? {};
  const fromFirstPage = (set: (value: string) => void, value: string): void => {
    set(value);
    setCursors([]);
  };

  return (
    <section class="flows">
      <h2>
        Flows <small>{number(total)}</small>
        {node !== undefined && (
          <button type="button" onClick={clearNode}>
            through node {node} ×
          </button>
        )}
        <input
          type="search"
          aria-label="Search flows"
          placeholder="Address, prefix, port, node or drop reason"
          value={search}
          onInput={(event) => fromFirstPage(setSearch, event.currentTarget.value)}
        />
      </h2>
      {error && <p class="empty warn">{error}</p>}
      <table>
        <thead>
          <tr>
            <th>Flow</th>
            <th>Path</th>
            {Object.entries(SORTS).map(([key, name]) => (
              <th key={key} class="figure" aria-sort={key === sort ? 'descending' : undefined}>
                <button type="button" onClick={() => fromFirstPage(setSort, key)}>
                  {name}
                </button>
              </th>
            ))}
          </tr>
        </thead>
        <tbody>
          {flows.map((flow) => (
            <Row key={flow.id} flow={flow} open={flow.id === openFlow} now={now} />
          ))}
        </tbody>
      </table>
      {data && total === 0 && <p class="empty">{search ? 'No flow matches.' : 'No flows yet.'}</p>}
      {(next || cursors.length > 0) && (
        <nav>
          <button
            type="button"
            disabled={cursors.length === 0}
            onClick={() => setCursors(cursors.slice(0, -1))}
          >
            Previous
          </button>
          <button type="button" disabled={!next} onClick={() => next && setCursors([...cursors, next])}>
            Next
          </button>
        </nav>
      )}
    </section>
  );
}
