import { graphlib, layout } from '@dagrejs/dagre';
import type { VNode } from 'preact';
import { useMemo } from 'preact/hooks';
import { countText, nodeText, shareText } from '../../diagnose/wording';
import type { Topology, TopologyLink } from '../../types';
import { delayText, isStale, number, toneOf } from './format';
import { useNodeName } from './names';

/** More cannot be read, and takes seconds to lay out. */
const MAX_LINKS = 150;
const NODE = { width: 52, height: 52 };
const LABEL = { width: 96, height: 38 };

interface Point {
  x: number;
  y: number;
}

/** A curve through the points, level at each of them. */
function curve(points: Point[]): string {
  const bends = points.slice(1).map(({ x, y }, index) => {
    const middle = (points[index].x + x) / 2;
    return `C${middle},${points[index].y} ${middle},${y} ${x},${y}`;
  });
  return `M${points[0].x},${points[0].y} ${bends.join(' ')}`;
}

function arrange(nodes: number[], links: TopologyLink[]) {
  const graph = new graphlib.Graph().setGraph({
    rankdir: 'LR',
    ranksep: 60,
    nodesep: 56,
    marginx: 48,
    marginy: 28,
  });
  for (const id of nodes) graph.setNode(String(id), { ...NODE });
  for (const { from, to } of links) graph.setEdge(String(from), String(to), { ...LABEL, labelpos: 'c' });
  layout(graph);
  return graph;
}

function Link({
  link,
  slow,
  now,
  edge,
}: {
  link: TopologyLink;
  slow: boolean;
  now: string;
  edge: Point & { points: Point[] };
}): VNode {
  const { packets, lost, uncertain, delayNs } = link.recent.packets > 0 ? link.recent : link;
  const { delayAboveFloor } = link;
  const nameOf = useNodeName();
  const doubt = uncertain > 0 ? `${shareText(uncertain, packets)} uncertain` : 'no loss';
  const tone = lost > 0 ? 'bad' : slow || uncertain > 0 ? 'warn' : 'good';
  const silent = link.silentNodes > 0 ? `; passes ${countText(link.silentNodes, 'router')} without IOAM` : '';
  return (
    <g
      class={`link ${tone} ${isStale(link.lastSeen, now) ? 'past' : ''}`}
      data-link={`${link.from}-${link.to}`}
    >
      <title>
        {`${nameOf(link.from)} → ${nameOf(link.to)}: ${countText(packets, 'packet')}, ${number(lost)} lost; p99 ${delayText(delayNs, delayAboveFloor, 'p99')}${silent}`}
      </title>
      <path d={curve(edge.points)} marker-end="url(#arrow)" stroke-dasharray={silent ? '6 5' : undefined} />
      <rect x={edge.x - LABEL.width / 2} y={edge.y - LABEL.height / 2} rx="6" {...LABEL} />
      <text x={edge.x} y={edge.y - 3} class={slow ? 'delay warn' : 'delay'}>
        {delayText(delayNs, delayAboveFloor)}
      </text>
      <text x={edge.x} y={edge.y + 12} class={lost > 0 ? 'bad' : 'note'}>
        {lost > 0 ? `${shareText(lost, packets)} lost` : doubt}
      </text>
    </g>
  );
}

interface Props {
  topology: Topology;
  now: string;
  chosen?: number;
  choose(node?: number): void;
}

export function TopologyGraph({
  topology: { nodes, links: all, findings },
  now,
  chosen,
  choose,
}: Props): VNode {
  const worst = new Set(all.toSorted((a, b) => b.lost - a.lost || b.packets - a.packets).slice(0, MAX_LINKS));
  const links = all.filter((link) => worst.has(link));
  const linked = links.flatMap(({ from, to }) => [from, to]);
  const ids = [
    ...new Set([...linked, ...nodes.slice(0, all.length > MAX_LINKS ? 0 : MAX_LINKS).map(({ id }) => id)]),
  ];
  const graph = useMemo(() => arrange(ids, links), [`${ids} ${linked}`]);
  const { width = 0, height = 0 } = graph.graph();
  const current = findings.filter(({ lastSeen }) => !isStale(lastSeen, now));

  return (
    <section class="topology">
      <h2>
        Topology
        <small>
          median delay and loss of the last 30 s
          {all.length > MAX_LINKS && `; the ${MAX_LINKS} worst of ${all.length} links`}
        </small>
      </h2>
      {ids.length === 0 ? (
        <p class="empty">
          No events yet. On each node, run <code>ioamctl agent --ipfix</code> with this collector's address.
        </p>
      ) : (
        <svg
          viewBox={`0 0 ${width} ${height}`}
          style={{ minWidth: `${width * 0.6}px`, maxWidth: `${width * 1.2}px` }}
          aria-label="Topology"
        >
          <marker
            id="arrow"
            viewBox="0 0 10 10"
            refX="9"
            refY="5"
            markerWidth="5"
            markerHeight="5"
            orient="auto"
          >
            <path d="M0,0 10,5 0,10z" class="note" fill="currentColor" />
          </marker>
          {links.map((link) => (
            <Link
              key={`${link.from} ${link.to}`}
              link={link}
              now={now}
              slow={findings.some(
                ({ kind, nodes: [from, to] }) => kind === 'delay' && from === link.from && to === link.to,
              )}
              edge={graph.edge(String(link.from), String(link.to))}
            />
          ))}
          {ids.map((id) => {
            const { x, y } = graph.node(String(id));
            const node = nodes.find((candidate) => candidate.id === id);
            const [finding] = current.filter(({ nodes, cause }) =>
              cause === 'loop' ? nodes.includes(id) : `${nodes}` === `${id}`,
            );
            const silent = !node || isStale(node.lastSeen, now);
            const tone = finding ? toneOf(finding) : '';
            return (
              <a
                key={id}
                href={location.hash || '#'}
                class={`node ${tone} ${silent ? 'past' : ''} ${id === chosen ? 'chosen' : ''}`}
                onClick={() => choose(id === chosen ? undefined : id)}
              >
                <title>{`${nodeText(id, node?.name)}: show only its flows`}</title>
                <circle cx={x} cy={y} r={NODE.width / 2 - 3} />
                <text x={x} y={y + 5} class={id > 9999 ? 'name long' : 'name'}>
                  {id}
                </text>
                <text x={x} y={y - NODE.height / 2 - 3} class="label">
                  {node?.name}
                </text>
                <text x={x} y={y + NODE.height / 2 + 13} class={tone}>
                  {finding?.cause.replaceAll('-', ' ')}
                </text>
              </a>
            );
          })}
        </svg>
      )}
    </section>
  );
}
