import { isDeepStrictEqual } from 'node:util';
import { invalid, quote } from '../../protocol/error';
import { at, checkLimit, fault, fieldsOf, listOf, optional } from '../../protocol/fields';
import { LIMITS } from '../limits';
import { parseInterface, parseNamespace, parseNodeSettings, parseSchema } from './items';
import { parseRoute, routeKey } from './route';
import { type Change, CONFIG_VERSION, type Config } from './types';

const SECTIONS = ['interfaces', 'namespaces', 'schemas', 'routes'] as const;
type Section = (typeof SECTIONS)[number];
type Item = Config[Section][number];

function keyOf(item: Item): string {
  if ('prefix' in item) return routeKey(item);
  return 'name' in item ? item.name : String(item.id);
}

export function emptyConfig(): Config {
  return parseConfig({ version: CONFIG_VERSION });
}

function checkVersion(value: unknown): void {
  if (String(value) === String(CONFIG_VERSION)) return;
  if (value === undefined)
    throw invalid(`the configuration has no version; add "version: ${CONFIG_VERSION}"`);
  throw fault(
    'INVALID_ARGUMENT',
    ['version'],
    `this ioamctl reads version ${CONFIG_VERSION}, not ${quote(value)}; correct it, or upgrade ioamctl`,
  );
}

/** Checks a whole configuration and fills in its defaults. An error's `path` leads to the value at fault. */
export function parseConfig(value: unknown): Config {
  const fields = fieldsOf(value, 'the configuration', ['version', 'node', ...SECTIONS]);
  checkVersion(fields.version);
  const list = <T>(section: Section, read: (item: unknown) => T): T[] =>
    optional(fields, section, (items) => listOf(items, section, LIMITS[section], read)) ?? [];
  const config: Config = {
    version: CONFIG_VERSION,
    node: at('node', () => parseNodeSettings(fields.node ?? {})),
    interfaces: list('interfaces', parseInterface),
    namespaces: list('namespaces', parseNamespace),
    schemas: list('schemas', parseSchema),
    routes: list('routes', parseRoute),
  };
  checkWhole(config);
  return config;
}

/** The checks that span items: limits, duplicates and references. */
export function checkWhole(config: Config): void {
  for (const section of SECTIONS) {
    checkLimit(config[section], section, LIMITS[section]);
    const seen = new Set<string>();
    config[section].forEach((item, index) => {
      const key = keyOf(item);
      if (seen.has(key))
        throw fault(
          'ALREADY_EXISTS',
          [section, index],
          `${section.slice(0, -1)} ${key} exists already; remove one of the two`,
        );
      seen.add(key);
    });
  }
  const schemas = new Set(config.schemas.map(({ id }) => id));
  config.namespaces.forEach(({ schema }, index) => {
    if (schema === undefined || schemas.has(schema)) return;
    throw fault(
      'NOT_FOUND',
      ['namespaces', index, 'schema'],
      `there is no schema ${schema}; list it in the configuration, or run "ioamctl schema add ${schema} DATA"`,
    );
  });
  const namespaces = new Set([0, ...config.namespaces.map(({ id }) => id)]);
  config.routes.forEach(({ ns }, index) => {
    if (namespaces.has(ns)) return;
    throw fault(
      'NOT_FOUND',
      ['routes', index, 'ns'],
      `there is no namespace ${ns}; list it in the configuration, or run "ioamctl namespace add ${ns}"`,
    );
  });
}

/** Most changes keep nearly all items as the very same objects, which need no comparing. */
function without(items: readonly Item[], others: readonly Item[]): Item[] {
  const shared = new Set(others);
  return items.filter((item) => !shared.has(item));
}

/** What turns `present` into `wanted`. The order of items within a section means nothing. */
export function diffConfig(present: Config, wanted: Config): Change[] {
  const changes: Change[] = [];
  if (!isDeepStrictEqual(present.node, wanted.node)) {
    changes.push({
      action: 'change',
      section: 'node',
      key: 'node',
      before: present.node,
      after: wanted.node,
    });
  }
  for (const section of SECTIONS) {
    const unwanted = new Map(without(present[section], wanted[section]).map((item) => [keyOf(item), item]));
    for (const after of without(wanted[section], present[section])) {
      const key = keyOf(after);
      const before = unwanted.get(key);
      unwanted.delete(key);
      if (!before) changes.push({ action: 'add', section, key, after });
      else if (!isDeepStrictEqual(before, after))
        changes.push({ action: 'change', section, key, before, after });
    }
    for (const [key, before] of unwanted) changes.push({ action: 'remove', section, key, before });
  }
  return changes;
}
