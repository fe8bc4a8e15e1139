import { createHash } from 'node:crypto';

/** Random choices that depend on nothing but the seed and the subject. */
export class Dice {
  private throws = 0;

  constructor(
    private readonly seed: number,
    private readonly subject: string,
  ) {}

  chance(probability: number): boolean {
    return this.fraction() < probability;
  }

  /** Both ends included. */
  between(least: number, most: number): number {
    return least + Math.floor(this.fraction() * (most - least + 1));
  }

  pick<const T>(choices: readonly T[]): T {
    return choices[this.between(0, choices.length - 1)];
  }

  shuffle<T>(items: readonly T[]): T[] {
    const left = [...items];
    return items.map(() => left.splice(this.between(0, left.length - 1), 1)[0]);
  }

  private fraction(): number {
    const digest = createHash('sha256')
      .update(`${this.subject} ${this.seed} ${this.throws++}`)
      .digest();
    return digest.readUInt32BE() / 2 ** 32;
  }
}
