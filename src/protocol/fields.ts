import { IoamError, type IoamErrorCode, invalid, quote, type ValuePath } from './error';

export type Fields = Record<string, unknown>;

/** Runs `read`, and records in any error that it was about the value at `key`. */
export function at<T>(key: string | number, read: () => T): T {
  try {
    return read();
  } catch (error) {
    if (!(error instanceof IoamError)) throw error;
    throw new IoamError(error.code, error.message, { path: [key, ...(error.path ?? [])] });
  }
}

export function fault(code: IoamErrorCode, path: ValuePath, message: string): IoamError {
  return new IoamError(code, message, { path });
}

/** Checks that `value` is a mapping with none but the given keys. */
export function fieldsOf(value: unknown, what: string, keys: readonly string[]): Fields {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) {
    throw invalid(`${what} must be a mapping of ${keys.join(', ')}, not ${quote(value)}`);
  }
  const unknown = Object.keys(value).find((key) => !keys.includes(key));
  if (unknown !== undefined) {
    throw fault(
      'INVALID_ARGUMENT',
      [unknown],
      `${what} has no key ${quote(unknown)}; use ${keys.join(', ')}`,
    );
  }
  return value as Fields;
}

/** A call's options. A mistyped one must not pass for its default: `dryrun` would be a real run. */
export function optionsOf(value: unknown, keys: readonly string[]): Fields {
  return fieldsOf(value, 'the options argument', keys);
}

/** The last argument of a call that takes no options. */
export type NoOptions = Record<string, never>;

export function refuseOptions(options: NoOptions | undefined): void {
  const [key] = Object.keys(options ?? {});
  if (key !== undefined)
    throw invalid(`this call takes no options, and would ignore ${quote(key)}; leave it out`);
}

export function optional<T>(fields: Fields, key: string, read: (value: unknown) => T): T | undefined {
  const value = fields[key];
  return value === undefined || value === null ? undefined : at(key, () => read(value));
}

export function required<T>(fields: Fields, key: string, read: (value: unknown) => T): T {
  const value = optional(fields, key, read);
  if (value === undefined) throw invalid(`the key "${key}" is missing; add it`);
  return value;
}

export function listOf<T>(value: unknown, what: string, limit: number, read: (item: unknown) => T): T[] {
  if (!Array.isArray(value)) throw invalid(`${what} must be a list, not ${quote(value)}`);
  checkLimit(value, what, limit);
  return value.map((item, index) => at(index, () => read(item)));
}

export function checkLimit(items: readonly unknown[], what: string, limit: number): void {
  if (items.length > limit) {
    throw new IoamError(
      'LIMIT_EXCEEDED',
      `a node takes at most ${limit} ${what}, not ${items.length}; remove some`,
    );
  }
}

export function withoutUndefined<T extends object>(object: T): T {
  const defined = {} as T;
  for (const key of Object.keys(object) as (keyof T)[])
    if (object[key] !== undefined) defined[key] = object[key];
  return defined;
}
