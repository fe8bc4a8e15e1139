import { invalid, quote } from '../../protocol/error';
import type { Paged } from '../types';

/** A place in a list: by `value`, and then by `tie`, which no two items share. Both go from high to low. */
export interface Rank {
  value: number;
  tie: number;
}

/** One partition's share of a page. */
export interface PagePart<T> {
  ranked: (Rank & { item: T })[];
  total: number;
  /** How many come after the cursor. */
  remaining: number;
}

const byRank = (a: Rank, b: Rank): number => b.value - a.value || b.tie - a.tie;

export function parseCursor(cursor: unknown): Rank {
  const match = typeof cursor === 'string' && /^(\d{1,16})-(\d{1,16})$/.exec(cursor);
  if (match) return { value: Number(match[1]), tie: Number(match[2]) };
  throw invalid(`the cursor must be the "next" of the page before, not ${quote(cursor)}`);
}

/** Keeps the first `limit` after a cursor, of any number that are offered in any order. */
export class PageBuilder<T> {
  private kept: (Rank & { item: T })[] = [];
  private worst?: Rank;
  private total = 0;
  private remaining = 0;

  constructor(
    private readonly limit: number,
    private readonly cursor?: Rank,
  ) {}

  offer(value: number, tie: number, item: T): void {
    const offered = { value, tie, item };
    this.total++;
    if (this.cursor && byRank(offered, this.cursor) <= 0) return;
    this.remaining++;
    if (this.worst && byRank(offered, this.worst) > 0) return;
    if (this.kept.push(offered) === 2 * this.limit) this.trim();
  }

  finish<View>(view: (item: T) => View): PagePart<View> {
    this.trim();
    const ranked = this.kept.map((kept) => ({ ...kept, item: view(kept.item) }));
    return { ranked, total: this.total, remaining: this.remaining };
  }

  private trim(): void {
    this.kept = this.kept.sort(byRank).slice(0, this.limit);
    this.worst = this.kept.at(-1);
  }
}

export function mergePages<T>(parts: readonly PagePart<T>[], limit: number): Paged & { items: T[] } {
  const ranked = parts
    .flatMap((part) => part.ranked)
    .sort(byRank)
    .slice(0, limit);
  const sum = (key: 'total' | 'remaining'): number => parts.reduce((count, part) => count + part[key], 0);
  const last = ranked[ranked.length - 1];
  return {
    items: ranked.map(({ item }) => item),
    total: sum('total'),
    next: sum('remaining') > limit ? `${last.value}-${last.tie}` : null,
  };
}
