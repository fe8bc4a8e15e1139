import { closest, distance } from 'fastest-levenshtein';
import { type Outline, optionsOn, pathTo } from './outline';

const MAX_DISTANCE = 2;

/** yargs suggests commands but not options, and names an unknown option twice if it has a dash. */
export function explainUnknownOption(root: Outline, args: readonly string[]): string | undefined {
  const known = Object.entries(optionsOn(pathTo(root, args))).flatMap(([name, { alias = [] }]) =>
    [name, alias].flat(),
  );
  const unknown = args
    .map((arg) => /^--(?:no-)?([a-z][a-z-]{0,40})(?:=|$)/.exec(arg)?.[1])
    .find((name) => name !== undefined && !known.includes(name));
  if (unknown === undefined) return undefined;
  const long = known.filter((name) => name.length > 1);
  const near = long.find((name) => name.startsWith(unknown)) ?? closest(unknown, long);
  const likely =
    near.startsWith(unknown) || distance(unknown, near) <= Math.min(MAX_DISTANCE, unknown.length / 2);
  return `unknown option --${unknown}${likely ? `; did you mean --${near}?` : ''}`;
}
