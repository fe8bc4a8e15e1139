import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { durationText } from '../../diagnose/wording';
import type { JourneyPage, JourneyStop, PacketJourney } from '../../types';
import { clockTime } from './format';
import { usePoll } from './poll';

const SHOWN = 40;
const TROUBLE = ['dropped', 'lost', 'uncertain'];
const ROLES = { encap: 'marked', transit: 'forwarded', decap: 'delivered' };
const ENDINGS: Record<string, string> = {
  lost: 'Never seen again, though later nodes were reporting.',
  uncertain: 'The trail ends here: the packet was lost, or the later events were.',
};

function deed({ passed, dropped, description, role, elapsedAboveFloor }: JourneyStop): VNode {
  if (dropped > 0) return <span class="bad">dropped: {description}</span>;
  if (passed === 0) return <span class="warn">event missing</span>;
  if (elapsedAboveFloor) return <span class="note">time above the floor</span>;
  return <span class="note">{role ? ROLES[role] : 'seen'}</span>;
}

function detailsOf({
  ingress,
  ingressId,
  egress,
  egressId,
  hopLimit,
  queueDepth,
  transitDelayNs,
}: JourneyStop): string {
  return [
    `in ${ingress ?? ingressId ?? '–'}, out ${egress ?? egressId ?? '–'}, hop limit ${hopLimit}`,
    ...(transitDelayNs === null ? [] : [`transit delay ${durationText(transitDelayNs)}`]),
    ...(queueDepth === null ? [] : [`queue depth ${queueDepth}`]),
  ].join(', ');
}

/** Each bar runs from the last timed stop to this one. */
function Waterfall({ journey: { stops, outcome } }: { journey: PacketJourney }): VNode {
  const total = Math.max(1, ...stops.map(({ elapsedNs }) => elapsedNs ?? 0));
  const percent = (nanoseconds: number): string => `${(100 * nanoseconds) / total}%`;
  return (
    <div class="waterfall">
      {stops.map((stop, index) => {
        const end = stop.elapsedNs;
        const start = stops.slice(0, index).findLast(({ elapsedNs }) => elapsedNs !== null)?.elapsedNs ?? 0;
        return (
          <div key={`${stop.node} ${stop.hopLimit}`} title={detailsOf(stop)}>
            <span>
              {stop.name ?? `Node ${stop.node}`} {deed(stop)}
            </span>
            <span class="track">
              {end !== null && (
                <i
                  class={stop.dropped ? 'bad' : ''}
                  style={{ left: percent(start), width: percent(Math.max(0, end - start)) }}
                />
              )}
            </span>
            <span class="figure">
              {end === null || end < start || index === 0 ? '' : `+${durationText(end - start)}`}
            </span>
          </div>
        );
      })}
      {ENDINGS[outcome] && <p class={outcome === 'lost' ? 'bad' : 'warn'}>{ENDINGS[outcome]}</p>}
    </div>
  );
}

export function Journeys({ id, paused }: { id: string; paused: boolean }): VNode {
  const [troubleOnly, setTroubleOnly] = useState(false);
  const [chosen, choose] = useState<PacketJourney>();
  const query = { id, limit: SHOWN, outcome: troubleOnly ? TROUBLE : undefined };
  const journeys = usePoll<JourneyPage>('journeys', query, paused).data?.journeys ?? [];
  const shown = chosen ?? journeys[0];
  const keyOf = ({ time, sequence }: PacketJourney): string => `${time} ${sequence}`;

  return (
    <div class="journeys">
      <h3>
        {shown ? `Packet ${shown.sequence}` : 'No recent packet'}
        {shown && (
          <small>
            {clockTime(shown.time)}, {shown.outcome}
            {shown.segments > 1 && `, ${shown.segments} segments`}
          </small>
        )}
        <label>
          <input
            type="checkbox"
            checked={troubleOnly}
            onChange={() => {
              setTroubleOnly(!troubleOnly);
              choose(undefined);
            }}
          />{' '}
          only undelivered
        </label>
      </h3>
      <div class="packets">
        {journeys.toReversed().map((journey) => (
          <button
            key={keyOf(journey)}
            type="button"
            class={journey.outcome}
            title={`Packet ${journey.sequence}: ${journey.outcome}`}
            aria-pressed={keyOf(journey) === keyOf(shown)}
            onClick={() => choose(keyOf(journey) === (chosen && keyOf(chosen)) ? undefined : journey)}
          />
        ))}
      </div>
      {shown && <Waterfall journey={shown} />}
    </div>
  );
}
