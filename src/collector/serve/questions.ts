import { type NetworkPart, networkPart } from '../diagnose/picture';
import { findKeys } from '../join/keys';
import type { JoinState } from '../join/state';
import type { FlowQuery, JourneyQuery } from '../options';
import type { CollectedFlow, FlowDetail, PacketJourney } from '../types';
import { flowDetail, flowPage } from './flows';
import { journeyPage } from './journeys';
import type { PagePart } from './page';

/** What a collector asks of each partition. Questions and answers are plain data, so that they can travel. */
export type Question =
  | { about: 'flows'; query: FlowQuery }
  | { about: 'journeys'; query: JourneyQuery }
  | { about: 'flow'; id: string }
  | { about: 'keys'; packets: Int32Array }
  | { about: 'network' }
  | { about: 'counts' };

export interface Answers {
  flows: PagePart<CollectedFlow>;
  journeys: PagePart<PacketJourney>;
  flow: FlowDetail | null;
  keys: Int32Array;
  network: NetworkPart;
  counts: { now: number; counts: Record<string, number> };
}

type SpeaksFor = (exporter: number) => boolean;

/** `speaksFor` is as `networkPart` takes it. */
export function answer<Q extends Question>(
  state: JoinState,
  question: Q,
  speaksFor?: SpeaksFor,
): Answers[Q['about']];
export function answer(state: JoinState, question: Question, speaksFor?: SpeaksFor): Answers[keyof Answers] {
  switch (question.about) {
    case 'flows':
      return flowPage(state, question.query);
    case 'journeys':
      return journeyPage(state, question.query);
    case 'flow':
      return flowDetail(state, question.id);
    case 'keys':
      return findKeys(state, question.packets);
    case 'network':
      return networkPart(state, speaksFor);
    case 'counts':
      return {
        now: state.now,
        counts: {
          ...state.counts,
          flows: state.flows.size,
          pendingEvents: state.pending.length + state.overdue.length,
        },
      };
  }
}
