import type { Netns } from '../node/kernel/netns';
import { type Answer, ProbeSocket, type Tunnel } from './probe-socket';

export const CALM_MS = 1000;
/** A probe that is not answered in this time was missed. */
const MISS_MS = 300;
const HURRIED_MS = 100;
/** Silence is counted in rounds and not in time, so that a stall of this process does not pass for it. */
const ROUNDS_TO_SILENCE = 20;
/** An end that only ever refuses may do so just once a second, so a lossy link needs more time. */
const ROUNDS_TO_SILENCE_WITHOUT_ECHO = 100;

/** `unknown`: it has not been probed long enough, or probes cannot leave this node. */
export const END_STATES = ['answering', 'silent', 'unknown'] as const;
export type EndState = (typeof END_STATES)[number];

export interface ProberHooks {
  /** Called at each change, and again after each round for as long as the end is silent. */
  onState(state: EndState, before: EndState): void;
  /** Called at the first of a run of probes that cannot be sent. */
  onFailure(error: Error): void;
}

/** Finds out whether one tunnel's end answers. */
export class EndProber {
  state: EndState = 'unknown';
  readonly stopped: Promise<void>;
  private readonly socket: ProbeSocket;
  private isStopping = false;
  private wake = (): void => {};
  /** Rounds of probes that have left since the last answer. */
  private unanswered = 0;
  private readonly heard = new Set<Answer>();
  private isFailing = false;

  constructor(
    netns: Netns,
    readonly tunnel: Tunnel,
    firstPauseMs: number,
    private readonly hooks: ProberHooks,
  ) {
    this.socket = new ProbeSocket(netns, tunnel, (answer) => this.hear(answer));
    this.stopped = this.run(firstPauseMs);
  }

  stop(): Promise<void> {
    this.isStopping = true;
    this.wake();
    return this.stopped;
  }

  private async run(firstPauseMs: number): Promise<void> {
    await this.pause(firstPauseMs);
    while (!this.isStopping) await this.round();
    this.socket.close();
  }

  private async round(): Promise<void> {
    const isHurried = this.unanswered > 0;
    if (!(await this.send(isHurried))) return this.pause(CALM_MS);
    const wait = isHurried ? HURRIED_MS : MISS_MS;
    await this.pause(wait);
    const refusesOnly = this.heard.has('refusal') && !this.heard.has('echo');
    const patience = refusesOnly ? ROUNDS_TO_SILENCE_WITHOUT_ECHO : ROUNDS_TO_SILENCE;
    if (this.unanswered > patience) this.become('silent');
    if (this.unanswered === 0 || this.state === 'silent') await this.pause(CALM_MS - wait);
  }

  private async send(isHurried: boolean): Promise<boolean> {
    // Before sending, since the answer may come before the send is confirmed.
    this.unanswered++;
    try {
      await this.socket.send(isHurried);
      this.isFailing = false;
    } catch (error) {
      this.unanswered = 0;
      if (!this.isFailing) this.hooks.onFailure(error as Error);
      this.isFailing = true;
      this.become('unknown');
    }
    return !this.isFailing;
  }

  private hear(answer: Answer): void {
    this.heard.add(answer);
    this.unanswered = 0;
    this.become('answering');
  }

  private become(state: EndState): void {
    const before = this.state;
    this.state = state;
    if (!this.isStopping && (state !== before || state === 'silent')) this.hooks.onState(state, before);
  }

  private pause(milliseconds: number): Promise<void> {
    return new Promise((resolve) => {
      const timer = setTimeout(resolve, this.isStopping ? 0 : milliseconds);
      this.wake = () => {
        clearTimeout(timer);
        resolve();
      };
    });
  }
}
