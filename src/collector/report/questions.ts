import type { JoinState } from '../join/state';
import type { FlowQuery, JourneyQuery } from '../options';
import type { CollectedFlow, FlowDetail, PacketJourney } from '../types';
import { flowDetail, flowPage } from './flows';
import { journeyPage } from './journeys';
import { type NetworkPart, networkPart } from './network';
import type { PagePart } from './page';

/** What a collector asks of each partition. Questions and answers are plain data, so that they can travel. */
export type Question =
  | { about: 'flows'; query: FlowQuery }
  | { about: 'journeys'; query: JourneyQuery }
  | { about: 'flow'; id: string }
  | { about: 'network' }
  | { about: 'counts' };

export interface Answers {
  flows: PagePart<CollectedFlow>;
  journeys: PagePart<PacketJourney>;
  flow: FlowDetail | null;
  network: NetworkPart;
  counts: { now: number; counts: Record<string, number> };
}

export function answer<Q extends Question>(state: JoinState, question: Q): Answers[Q['about']];
export function answer(state: JoinState, question: Question): Answers[keyof Answers] {
  switch (question.about) {
    case 'flows':
      return flowPage(state, question.query);
    case 'journeys':
      return journeyPage(state, question.query);
    case 'flow':
      return flowDetail(state, question.id);
    case 'network':
      return networkPart(state);
    case 'counts':
      return {
        now: state.now,
        counts: { ...state.counts, flows: state.flows.size, pendingEvents: state.pending.length },
      };
  }
}
