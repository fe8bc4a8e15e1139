import type { Argv, Options } from 'yargs';
import type { Command } from './command';

/** What a command's definition says, as plain data. */
export interface Outline {
  name: string;
  /** With its arguments, as in `add <id>`. */
  usage: string;
  describe: string;
  arguments: Record<string, Options>;
  options: Record<string, Options>;
  examples: [line: string, effect: string][];
  commands: Outline[];
}

/** yargs cannot be asked what it was told, so the definition is run against something that takes notes. */
export function outlineOf({ command, describe, builder }: Command): Outline {
  const [usage] = [command ?? ''].flat();
  const outline: Outline = {
    name: usage.split(' ')[0],
    usage,
    describe: describe || '',
    arguments: {},
    options: {},
    examples: [],
    commands: [],
  };
  const notes: Record<string | symbol, (...args: never[]) => unknown> = {
    positional: (name: string, options: Options) => Object.assign(outline.arguments, { [name]: options }),
    option: (name: string, options: Options) => Object.assign(outline.options, { [name]: options }),
    options: (options: Outline['options']) => Object.assign(outline.options, options),
    example: (line: string, effect: string) => outline.examples.push([line.replace('$0', 'ioamctl'), effect]),
    command: (commands: Command[]) => outline.commands.push(...commands.map(outlineOf)),
  };
  const recorder: Argv = new Proxy({} as Argv, {
    get:
      (_, method) =>
      (...args: never[]) => {
        notes[method]?.(...args);
        return recorder;
      },
  });
  (builder as (yargs: Argv) => unknown)(recorder);
  return outline;
}

/** The outlines from `root` down to the command that the words name. */
export function pathTo(root: Outline, words: readonly string[]): Outline[] {
  const path = [root];
  words.forEach((word, index) => {
    const named = path[path.length - 1].commands.find(({ name }) => name === word);
    if (named && words[index - 1] !== '--netns') path.push(named);
  });
  return path;
}

export function optionsOn(path: readonly Outline[]): Outline['options'] {
  return Object.assign({}, ...path.map(({ options }) => options));
}
