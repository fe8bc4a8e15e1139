import { CST, type Parser } from 'yaml';
import { LIMITS } from '../limits';

const MAX_DEPTH = 16;
const MAX_KEYS = 64;
/** Above the limit of any section, whose own message is the better one. */
const MAX_ITEMS = 2 * LIMITS.routes;
export const MAX_ALIASES = 1000;
const MAX_TOKENS = 128 * LIMITS.routes;
const MAX_TOKEN_LENGTH = 16_384;

function excessOf(stack: readonly CST.Token[]): string | undefined {
  if (stack.length > MAX_DEPTH) return `this is nested more than ${MAX_DEPTH} levels deep`;
  const top = stack.at(-1);
  if (!CST.isCollection(top)) return undefined;
  if (top.type === 'block-seq' || (top.type === 'flow-collection' && top.start.source === '[')) {
    return top.items.length > MAX_ITEMS ? `this list has more than ${MAX_ITEMS} items` : undefined;
  }
  return top.items.length > MAX_KEYS ? `this mapping has more than ${MAX_KEYS} keys` : undefined;
}

/**
 * Makes a check to run after each lexeme, which says what limit was passed. Parsing can then stop at once:
 * over a large odd file it would take minutes and gigabytes.
 */
export function watchLimits(parser: Parser): (lexeme: string) => string | undefined {
  let tokens = 0;
  let aliases = 0;
  return (lexeme) => {
    if (lexeme.length > MAX_TOKEN_LENGTH) return `a value is longer than ${MAX_TOKEN_LENGTH} characters`;
    if (++tokens > MAX_TOKENS) return 'the file has more values than a node takes';
    if (parser.stack.at(-1)?.type === 'alias' && ++aliases > MAX_ALIASES)
      return `the file has more than ${MAX_ALIASES} aliases`;
    return excessOf(parser.stack);
  };
}
