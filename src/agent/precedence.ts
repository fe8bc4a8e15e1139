import type { IoamNode } from '../node/node';
import type { Status } from '../node/status';
import type { AgentOptions } from './options';

const LONGEST_PAUSE_LOOKS = 64;

/** How often ours have had to be moved on one interface, in looks at the node. */
interface Contest {
  pause: number;
  movedAt: number;
}

/** Puts our programs back in front of others, ever more slowly where another daemon wants to be first too. */
export class Precedence {
  private readonly contests = new Map<string, Contest>();
  private looks = 0;

  constructor(
    private readonly node: IoamNode,
    private readonly say: NonNullable<AgentOptions['onMessage']>,
  ) {}

  /** To be called at a steady pace. */
  async keep({ interfaces }: Status): Promise<void> {
    const now = ++this.looks;
    for (const [name, { movedAt }] of this.contests)
      if (now - movedAt > 2 * LONGEST_PAUSE_LOOKS) this.contests.delete(name);
    const due = interfaces.filter(({ name, programsAhead }) => {
      const contest = this.contests.get(name);
      return (
        programsAhead?.some(({ passable }) => passable) &&
        (!contest || now >= contest.movedAt + contest.pause)
      );
    });
    if (due.length === 0) return;
    const moves = due.map(({ name }) => ({ name, pause: this.contests.get(name)?.pause ?? 1 }));
    // Before the attempt, so that one that fails is not repeated at once either.
    for (const { name, pause } of moves)
      this.contests.set(name, { pause: Math.min(2 * pause, LONGEST_PAUSE_LOOKS), movedAt: now });
    await this.node.refresh();
    for (const { name, pause } of moves) {
      if (pause === 1) this.say('info', `put our programs back in front on ${name}`);
      if (pause === 4)
        this.say(
          'warning',
          `another program keeps going in front of ours on ${name}, so the agent moves ours ever less often; have its owner attach it last`,
        );
    }
  }
}
