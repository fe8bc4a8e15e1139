import { existsSync, readdirSync } from 'node:fs';
import { FORMATS } from '../agent/settings';
import { HOOKS, MODES, SAMPLINGS } from '../node/config/types';
import { EVENT_KINDS, ROLES } from '../protocol/event';
import { TIMESTAMP_FORMATS } from '../protocol/timestamp';
import { TRACE_NAMES } from '../protocol/trace-type';
import { type Outline, optionsOn, pathTo } from './outline';

/** Each asks `ioamctl` for the candidates, and falls back on file names. */
export const SCRIPTS = {
  bash: `_ioamctl() {
  mapfile -t COMPREPLY < <(IOAMCTL_COMPLETE=1 ioamctl "\${COMP_WORDS[@]:1:COMP_CWORD}")
}
complete -o default -F _ioamctl ioamctl`,
  zsh: `#compdef ioamctl
_ioamctl() {
  local -a found
  found=(\${(f)"$(IOAMCTL_COMPLETE=1 ioamctl "\${(@)words[2,CURRENT]}")"})
  if (( $#found )); then compadd -a found; else _files; fi
}
# From a file in $fpath, this text is run as the function itself.
if [[ $funcstack[1] == _ioamctl ]]; then _ioamctl; else compdef _ioamctl ioamctl; fi`,
};

/** A shell inserts a candidate as it is, so one that would need quoting is left out. */
function namesIn(directory: string): string[] {
  return existsSync(directory) ? readdirSync(directory).filter((name) => /^[\w.-]+$/.test(name)) : [];
}

/** By the name of an option or argument. */
function valuesOf(name: string | undefined, words: readonly string[]): readonly string[] {
  if (name === 'netns') return namesIn('/run/netns');
  if (name === 'interfaces' || name === 'dev')
    return words.includes('--netns') ? [] : namesIn('/sys/class/net');
  const choices = new Map<unknown, readonly string[]>([
    ['hook', HOOKS],
    ['mode', MODES],
    ['sample', SAMPLINGS],
    ['role', ROLES],
    ['kind', EVENT_KINDS],
    ['timestamp', TIMESTAMP_FORMATS],
    ['trace-type', TRACE_NAMES],
    ['format', FORMATS],
    ['shell', Object.keys(SCRIPTS)],
  ]);
  return choices.get(name) ?? [];
}

/** What the last of the words could be. */
export function complete(root: Outline, words: readonly string[]): string[] {
  const typed = words.at(-1) ?? '';
  const before = words.slice(0, -1);
  const path = pathTo(root, before);
  const command = path[path.length - 1];
  const options = optionsOn(path);
  const previous = /^--(.+)/.exec(before.at(-1) ?? '')?.[1];
  const candidates = (): readonly string[] => {
    if (previous && options[previous]?.type === 'string') return valuesOf(previous, before);
    if (typed.startsWith('-')) return Object.keys(options).map((name) => `--${name}`);
    return [
      ...command.commands.map(({ name }) => name),
      ...valuesOf(Object.keys(command.arguments)[0], before),
    ];
  };
  return candidates().filter((candidate) => candidate.startsWith(typed));
}
