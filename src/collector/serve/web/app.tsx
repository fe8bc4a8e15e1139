import { render, type VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { shareText } from '../../diagnose/wording';
import type { CollectorStatus, Finding, Topology } from '../../types';
import { FlowPanel } from './flow';
import { FlowTable } from './flow-table';
import { clockTime, isStale, number, toneOf } from './format';
import { TopologyGraph } from './graph';
import { NodeNames } from './names';
import { LinkTable, NodeTable } from './network-tables';
import { usePoll } from './poll';

const MAX_FINDINGS = 100;
/** Counts of what the collector itself could not use. */
const SETBACKS = {
  malformed: 'malformed',
  withoutTemplate: 'without a template',
  foreignRecords: 'foreign records',
  sequenceGaps: 'gaps in exports',
  connectionsRefused: 'connections refused',
  unpublishedEvents: 'events not published',
  lateEvents: 'late events',
  refusedEvents: 'events refused',
  settledEarly: 'settled early',
};

/** The open flow is in the address, so that it can be shared. */
function useOpenFlow(): string | undefined {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener('hashchange', () => setHash(location.hash)), []);
  return /^#[0-9a-f]{16}$/.test(hash) ? hash.slice(1) : undefined;
}

function Totals({ status: { flows, joined, received } }: { status: CollectorStatus }): VNode {
  const counts = { ...received, ...joined };
  const totals = [
    ['flows', number(flows), ''],
    ['packets', number(joined.packets), ''],
    ['lost', `${number(joined.lost)} · ${shareText(joined.lost, joined.packets)}`, joined.lost ? 'bad' : ''],
    ['uncertain', number(joined.uncertain), joined.uncertain ? 'warn' : ''],
    ['missing events', number(joined.missingEvents), joined.missingEvents ? 'warn' : ''],
    ...Object.entries(SETBACKS).flatMap(([key, name]) =>
      counts[key] ? [[name, number(counts[key]), 'warn']] : [],
    ),
  ];
  return (
    <dl class="totals">
      {totals.map(([name, value, tone]) => (
        <div key={name}>
          <dt>{name}</dt>
          <dd class={tone}>{value}</dd>
        </div>
      ))}
    </dl>
  );
}

function Findings({ findings, now }: { findings: Finding[]; now: string }): VNode {
  const isPast = ({ lastSeen }: Finding): number => Number(isStale(lastSeen, now));
  const sorted = findings.toSorted((a, b) => isPast(a) - isPast(b));
  return (
    <section class="findings">
      <h2>Findings</h2>
      {sorted.length === 0 && <p class="empty">No loss, slow hop or missing event.</p>}
      <ul>
        {sorted.slice(0, MAX_FINDINGS).map((finding) => (
          <li key={finding.text} class={isPast(finding) ? 'past' : toneOf(finding)}>
            {finding.text}
            <time>{clockTime(finding.lastSeen)}</time>
          </li>
        ))}
      </ul>
      {sorted.length > MAX_FINDINGS && <p class="empty">and {number(sorted.length - MAX_FINDINGS)} more</p>}
    </section>
  );
}

function App(): VNode {
  const [paused, setPaused] = useState(false);
  const [chosenNamespace, setNamespace] = useState<number>();
  const [node, setNode] = useState<number>();
  const { data: status, error } = usePoll<CollectorStatus>('status', {}, paused);
  const { data: topology } = usePoll<Topology>('topology', {}, paused);
  const openFlow = useOpenFlow();
  // A node that has suspended all its marking may never have sent an event.
  const filed = topology ? [...topology.nodes, ...topology.findings] : [];
  const namespaces = [...new Set(filed.map(({ namespace }) => namespace))];
  const namespace = chosenNamespace ?? namespaces[0];
  const within = <T extends { namespace: number }>(items: T[] = []): T[] =>
    items.filter((item) => item.namespace === namespace);
  const shown = {
    nodes: within(topology?.nodes),
    links: within(topology?.links),
    findings: within(topology?.findings),
  };
  const now = status?.time ?? new Date().toISOString();
  const nowShown = paused ? 'Paused' : 'Live';

  return (
    <NodeNames.Provider value={new Map(shown.nodes.map(({ id, name }) => [id, name]))}>
      <header>
        <h1>
          <img src="icon.svg" alt="" /> ioamctl
        </h1>
        {status && <Totals status={status} />}
        {namespaces.length > 0 && (
          <label>
            Namespace{' '}
            <select value={namespace} onChange={(event) => setNamespace(Number(event.currentTarget.value))}>
              {namespaces.map((id) => (
                <option key={id}>{id}</option>
              ))}
            </select>
          </label>
        )}
        <button
          type="button"
          class={error ? 'live bad' : 'live'}
          aria-pressed={!paused}
          title="Pause or resume"
          onClick={() => setPaused(!paused)}
        >
          {error ? 'Offline' : nowShown} {clockTime(now)}
        </button>
      </header>
      {error && <p role="alert">{error} What is shown may be out of date.</p>}
      <main>
        <div class="column">
          <TopologyGraph topology={shown} now={now} chosen={node} choose={setNode} />
          <Findings findings={shown.findings} now={now} />
          <FlowTable
            key={`${namespace} ${node}`}
            namespace={namespace}
            node={node}
            clearNode={() => setNode(undefined)}
            openFlow={openFlow}
            now={now}
            paused={paused}
          />
          {shown.links.length > 0 && <LinkTable links={shown.links} />}
          {shown.nodes.length > 0 && <NodeTable nodes={shown.nodes} />}
        </div>
        {openFlow ? (
          <FlowPanel key={openFlow} id={openFlow} paused={paused} />
        ) : (
          <section>
            <p class="empty">Choose a flow to see its delay and loss over time, and its packets' journeys.</p>
          </section>
        )}
      </main>
    </NodeNames.Provider>
  );
}

render(<App />, document.body);
