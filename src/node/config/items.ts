import { IoamError, invalid, quote } from '../../protocol/error';
import { ONES_16, ONES_24, ONES_32 } from '../../protocol/event';
import { fieldsOf, listOf, optional, required, withoutUndefined } from '../../protocol/fields';
import { TIMESTAMP_FORMATS } from '../../protocol/timestamp';
import { parseBoolean, parseChoice, parseInteger, parseWide } from '../../protocol/values';
import { LIMITS } from '../limits';
import { HOOKS, type InterfaceConfig, type Namespace, type NodeSettings, type Schema } from './types';

const DEFAULT_EVENT_RATE_LIMIT = 100_000;
/** As long as a host's name may be. */
const MAX_NAME_BYTES = 64;

export const NODE_KEYS = ['name', 'id', 'idWide', 'eventRateLimit', 'flowTableSize', 'exportPorts'];
export const INTERFACE_KEYS = ['name', 'edge', 'hook', 'id', 'idWide'];
export const NAMESPACE_KEYS = ['id', 'data', 'wide', 'timestamp', 'schema'];

export function parseInterfaceName(value: unknown): string {
  if (typeof value === 'string' && /^[^\s/:\0]+$/.test(value) && Buffer.byteLength(value) <= 15) return value;
  throw invalid(
    `an interface name is text of 1 to 15 bytes without spaces, slashes or colons, not ${quote(value)}`,
  );
}

function parseNodeName(value: unknown): string {
  const name = typeof value === 'string' || typeof value === 'number' ? String(value).trim() : '';
  if (/^[^\p{C}\p{Zl}\p{Zp}]+$/u.test(name) && Buffer.byteLength(name) <= MAX_NAME_BYTES) return name;
  throw invalid(
    `a node's name is printable text of 1 to ${MAX_NAME_BYTES} bytes, such as spine1, not ${quote(value)}`,
  );
}

export function parseNamespaceId(value: unknown): number {
  return parseInteger(value, 'the namespace ID', 0, ONES_16);
}

/** All ones is left out: RFC 9197 keeps it for "no snapshot". */
export function parseSchemaId(value: unknown): number {
  return parseInteger(value, 'the schema ID', 0, ONES_24 - 1);
}

export function parseNodeSettings(value: unknown): NodeSettings {
  const fields = fieldsOf(value, 'the node', NODE_KEYS);
  const exportPorts = optional(fields, 'exportPorts', (ports) =>
    listOf(ports, 'export ports', LIMITS.exportPorts, (port) =>
      parseInteger(port, 'an export port', 1, ONES_16),
    ),
  );
  return withoutUndefined({
    name: optional(fields, 'name', parseNodeName),
    id: optional(fields, 'id', (id) => parseInteger(id, 'the node ID', 0, ONES_24)),
    idWide: optional(fields, 'idWide', (id) => parseWide(id, 'the wide node ID', 56)),
    eventRateLimit:
      optional(fields, 'eventRateLimit', (limit) =>
        parseInteger(limit, 'the event rate limit', 0, LIMITS.eventRateLimit),
      ) ?? DEFAULT_EVENT_RATE_LIMIT,
    exportPorts: exportPorts?.length ? exportPorts : undefined,
    flowTableSize: optional(fields, 'flowTableSize', (size) =>
      parseInteger(size, 'the flow table size', 1, LIMITS.flowTableSize),
    ),
  });
}

export function parseInterface(value: unknown): InterfaceConfig {
  const fields = fieldsOf(value, 'an interface', INTERFACE_KEYS);
  return withoutUndefined({
    name: required(fields, 'name', parseInterfaceName),
    edge: optional(fields, 'edge', (edge) => parseBoolean(edge, 'edge')) ?? false,
    hook: optional(fields, 'hook', (hook) => parseChoice(hook, 'the hook', HOOKS)) ?? 'tc',
    id: optional(fields, 'id', (id) => parseInteger(id, 'the interface ID', 0, ONES_16)),
    idWide: optional(fields, 'idWide', (id) => parseInteger(id, 'the wide interface ID', 0, ONES_32)),
  });
}

export function parseNamespace(value: unknown): Namespace {
  const fields = fieldsOf(value, 'a namespace', NAMESPACE_KEYS);
  return withoutUndefined({
    id: required(fields, 'id', parseNamespaceId),
    data: optional(fields, 'data', (data) => Number(parseWide(data, 'the namespace data', 32))),
    wide: optional(fields, 'wide', (data) => parseWide(data, 'the wide namespace data', 64)),
    timestamp:
      optional(fields, 'timestamp', (format) => parseChoice(format, 'timestamp', TIMESTAMP_FORMATS)) ??
      'posix',
    schema: optional(fields, 'schema', parseSchemaId),
  });
}

function bytesOfText(value: unknown): Buffer {
  if (typeof value !== 'string')
    throw invalid(`schema data must be text, not ${quote(value)}; put it in quotes`);
  return Buffer.from(value);
}

function bytesOfHex(value: unknown): Buffer {
  const digits = typeof value === 'string' ? value.replace(/^0x/i, '') : '?';
  if (digits.length % 2 || /[^0-9a-f]/i.test(digits)) {
    throw invalid(`hex must be pairs of hex digits in quotes, such as "00ff", not ${quote(value)}`);
  }
  return Buffer.from(digits, 'hex');
}

export function parseSchema(value: unknown): Schema {
  const fields = fieldsOf(value, 'a schema', ['id', 'data', 'hex']);
  const id = required(fields, 'id', parseSchemaId);
  const given = [optional(fields, 'data', bytesOfText), optional(fields, 'hex', bytesOfHex)].filter(
    (bytes) => bytes !== undefined,
  );
  if (given.length !== 1) throw invalid(`schema ${id} needs either data or hex`);
  const [bytes] = given;
  if (bytes.length > LIMITS.schemaBytes) {
    throw new IoamError(
      'LIMIT_EXCEEDED',
      `schema data is at most ${LIMITS.schemaBytes} bytes, not ${bytes.length}; shorten it`,
    );
  }
  const text = bytes.toString();
  return /[\p{C}\uFFFD]/u.test(text) ? { id, hex: bytes.toString('hex') } : { id, data: text };
}

export function schemaBytes(schema: Schema): Buffer {
  return schema.hex === undefined ? Buffer.from(schema.data ?? '') : Buffer.from(schema.hex, 'hex');
}
