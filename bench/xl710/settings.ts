import type { Hook } from '../../src';
import { ConfigFile } from '../../src/node/config/file';
import { parseInterfaceName } from '../../src/node/config/items';
import { HOOKS } from '../../src/node/config/types';
import { invalid, quote } from '../../src/protocol/error';
import { fault, fieldsOf, listOf, optional, required } from '../../src/protocol/fields';
import { parseChoice, parseInteger } from '../../src/protocol/values';

/** testbed.yaml explains them. `netns` is for a router that is not the machine's own network namespace. */
export interface Settings {
  netns?: string;
  input: string;
  output: string;
  cpu: number;
  sinkMac: string;
  trex: string[];
  hooks: Hook[];
  runs: number;
  seconds: number;
}

function parseMac(value: unknown): string {
  if (typeof value === 'string' && /^([0-9a-f]{2}:){5}[0-9a-f]{2}$/i.test(value)) return value.toLowerCase();
  throw invalid(`sinkMac must be like "3c:fd:fe:00:00:02", not ${quote(value)}`);
}

function someOf<T>(value: unknown, what: string, limit: number, read: (item: unknown) => T): T[] {
  const items = listOf(value, what, limit, read);
  if (items.length === 0) throw invalid(`the list of ${what} is empty; give at least one`);
  return items;
}

export async function readSettings(path: string): Promise<Settings> {
  const file = await ConfigFile.read(path);
  return file.locating(() => parseSettings(file.value));
}

function parseSettings(value: unknown): Settings {
  const fields = fieldsOf(value, 'the testbed', [
    'version',
    'netns',
    'input',
    'output',
    'cpu',
    'sinkMac',
    'trex',
    'hooks',
    'runs',
    'seconds',
  ]);
  required(fields, 'version', (version) => parseInteger(version, 'the version', 1, 1));
  const settings = {
    netns: optional(fields, 'netns', String),
    input: required(fields, 'input', parseInterfaceName),
    output: required(fields, 'output', parseInterfaceName),
    cpu: required(fields, 'cpu', (cpu) => parseInteger(cpu, 'cpu', 0, 1023)),
    sinkMac: required(fields, 'sinkMac', parseMac),
    trex: required(fields, 'trex', (words) => someOf(words, 'words of the trex command', 64, String)),
    hooks: optional(fields, 'hooks', (hooks) =>
      someOf(hooks, 'hooks', HOOKS.length, (hook) => parseChoice(hook, 'a hook', HOOKS)),
    ) ?? [...HOOKS],
    runs: optional(fields, 'runs', (runs) => parseInteger(runs, 'runs', 1, 100)) ?? 10,
    seconds: optional(fields, 'seconds', (seconds) => parseInteger(seconds, 'seconds', 1, 600)) ?? 30,
  };
  if (settings.input === settings.output)
    throw fault('INVALID_ARGUMENT', ['output'], "this is the input too; name the router's other port");
  return { ...settings, hooks: [...new Set(settings.hooks)] };
}
