import { resolve } from 'node:path';
import { DEFAULT_ENTERPRISE_NUMBER, ULIEGE_ENTERPRISE_NUMBER } from '../ipfix/elements';
import { type Endpoint, endpointText, parseEndpoint, parseHostPort } from '../ipfix/endpoint';
import { LIMITS } from '../node/limits';
import { invalid, quote } from '../protocol/error';
import { ONES_16, ONES_32 } from '../protocol/event';
import { at, type Fields, fault, fieldsOf, listOf, optional, withoutUndefined } from '../protocol/fields';
import { parseInterval } from '../protocol/interval';
import { parseChoice, parseInteger } from '../protocol/values';

export const FORMATS = ['ioamctl', 'uliege'] as const;

export const DEFAULT_SETTINGS = {
  collectors: [] as Endpoint[],
  summaries: [] as Endpoint[],
  summaryInterval: 10,
  format: 'ioamctl' as (typeof FORMATS)[number],
  enterpriseNumber: DEFAULT_ENTERPRISE_NUMBER,
  // Every IPv6 path carries it.
  mtu: 1280,
  queueMiB: 16,
  templateRefresh: 5,
  reconnectInterval: 1,
};

const INTEGER_RANGES = {
  enterpriseNumber: [1, ONES_32],
  observationDomain: [0, ONES_32],
  mtu: [576, ONES_16],
  queueMiB: [1, 1024],
  templateRefresh: [1, 3600],
  reconnectInterval: [1, 3600],
} as const;

export const SETTING_KEYS = [
  'ipfix',
  'record',
  'summaries',
  'summaryInterval',
  'tls',
  'metrics',
  'format',
  ...Object.keys(INTEGER_RANGES),
];

function parseCollectors(value: unknown): Endpoint[] {
  const collectors = listOf(
    typeof value === 'string' ? [value] : value,
    'collectors',
    LIMITS.collectors,
    (url) => parseEndpoint(url, 'connect'),
  );
  const names = collectors.map(endpointText);
  const again = names.findIndex((name, index) => names.indexOf(name) < index);
  if (again < 0) return collectors;
  throw fault('ALREADY_EXISTS', [again], `collector ${names[again]} is given twice; remove one of the two`);
}

function optionalPath(fields: Fields, key: string, directory: string): string | undefined {
  return optional(fields, key, (path) => {
    if (typeof path === 'string' && /^\P{Cc}+$/u.test(path)) return resolve(directory, path);
    throw invalid(`${key} must be the path of one file, not ${quote(path)}`);
  });
}

/** Checks `AgentSettings`, and leaves out what they do not give. Relative paths start at `directory`. */
export function parseSettings(value: unknown, directory: string) {
  const fields = fieldsOf(value, 'the agent', SETTING_KEYS);
  const tls = at('tls', () => fieldsOf(fields.tls ?? {}, 'tls', ['ca', 'cert', 'key']));
  const tlsPath = (key: string): string | undefined => at('tls', () => optionalPath(tls, key, directory));
  const integer = (key: keyof typeof INTEGER_RANGES): number | undefined =>
    optional(fields, key, (number) =>
      parseInteger(number, key, INTEGER_RANGES[key][0], INTEGER_RANGES[key][1]),
    );
  const settings = withoutUndefined({
    collectors: optional(fields, 'ipfix', parseCollectors),
    record: optionalPath(fields, 'record', directory),
    summaries: optional(fields, 'summaries', parseCollectors),
    summaryInterval: optional(fields, 'summaryInterval', (seconds) =>
      parseInterval(seconds, 'summaryInterval'),
    ),
    tls: withoutUndefined({ ca: tlsPath('ca'), cert: tlsPath('cert'), key: tlsPath('key') }),
    metrics: optional(fields, 'metrics', (address) => parseHostPort(address, 'metrics')),
    format: optional(fields, 'format', (format) => parseChoice(format, 'format', FORMATS)),
    enterpriseNumber: integer('enterpriseNumber'),
    observationDomain: integer('observationDomain'),
    mtu: integer('mtu'),
    queueMiB: integer('queueMiB'),
    templateRefresh: integer('templateRefresh'),
    reconnectInterval: integer('reconnectInterval'),
  });
  if (settings.enterpriseNumber === ULIEGE_ENTERPRISE_NUMBER) {
    throw fault(
      'INVALID_ARGUMENT',
      ['enterpriseNumber'],
      `enterprise number ${ULIEGE_ENTERPRISE_NUMBER} gives other meanings to these IDs; leave it out, and use format uliege for the paper's elements`,
    );
  }
  return settings;
}

export type GivenSettings = ReturnType<typeof parseSettings>;
