import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { IoamError, invalid, quote } from '../../../protocol/error';
import type { NetworkPart } from '../../diagnose/picture';
import type { Collector } from '../../options';
import { registryOf } from './metrics';

export interface Source extends Collector {
  network(): Promise<NetworkPart>;
}

export interface Content {
  type: string;
  body: string | Buffer;
}

/** The same place whether this file runs from dist/ or, under test, from src/. */
const PAGE_DIRECTORY = join(__dirname, '../../../../dist/collector/serve/web');

const PAGE_FILES = new Map([
  ['/', ['index.html', 'text/html; charset=utf-8']],
  ['/app.js', ['app.js', 'text/javascript; charset=utf-8']],
  ['/app.css', ['app.css', 'text/css; charset=utf-8']],
  ['/icon.svg', ['icon.svg', 'image/svg+xml']],
]);

const FLOW_PREFIX = '/api/v1/flows/';

export function json(value: unknown): Content {
  return { type: 'application/json', body: `${JSON.stringify(value)}\n` };
}

/** A repeated parameter becomes a list. */
function queryOf(parameters: URLSearchParams): object {
  return Object.fromEntries(
    [...parameters.keys()].map((key) => {
      const values = parameters.getAll(key);
      return [key, values.length === 1 ? values[0] : values];
    }),
  );
}

async function pageFile([name, type]: string[]): Promise<Content> {
  try {
    return { type, body: await readFile(join(PAGE_DIRECTORY, name)) };
  } catch (cause) {
    throw new IoamError('UNSUPPORTED', 'the web page was not built; run "make build"', { cause });
  }
}

export async function route(source: Source, path: string, parameters: URLSearchParams): Promise<Content> {
  const file = PAGE_FILES.get(path);
  if (file) return pageFile(file);
  const unfiltered = async (ask: () => Promise<unknown>): Promise<Content> => {
    // Ignored, a filter would look as if it had been applied.
    if (parameters.size > 0) throw invalid(`${quote(path)} takes no parameters; leave them out`);
    return json(await ask());
  };
  if (path.startsWith(FLOW_PREFIX)) return unfiltered(() => source.flow(path.slice(FLOW_PREFIX.length)));
  switch (path) {
    case '/api/v1/flows':
      return json(await source.flows(queryOf(parameters)));
    case '/api/v1/journeys':
      return json(await source.journeys(queryOf(parameters)));
    case '/api/v1/topology':
      return unfiltered(() => source.topology());
    case '/api/v1/status':
      return unfiltered(() => source.status());
    case '/metrics': {
      const registry = registryOf(await source.network(), await source.status());
      return { type: registry.contentType, body: await registry.metrics() };
    }
    default:
      throw new IoamError(
        'NOT_FOUND',
        `there is no ${quote(path)}; use /metrics, or flows, journeys, topology or status under /api/v1/`,
      );
  }
}
