import type { Endpoint, HostPort } from '../ipfix/endpoint';
import type { ExportSettings } from '../ipfix/export/exporter';
import { checkRecordFile } from '../ipfix/export/file-target';
import { loadTls } from '../ipfix/tls';
import type { ChangeResult } from '../node/change';
import { LIMITS } from '../node/limits';
import type { IoamNode } from '../node/node';
import { invalid } from '../protocol/error';
import { at, checkLimit } from '../protocol/fields';
import type { LoadedFile } from './config-file';
import { DEFAULT_SETTINGS, type GivenSettings } from './settings';

/** Everything that the agent is asked to do, read and checked but not yet done. */
export interface Plan {
  settings: ExportSettings & {
    summaries: readonly Endpoint[];
    summaryInterval: number;
    observationDomain?: number;
    metrics?: HostPort;
  };
  applyTo(node: IoamNode, options?: { dryRun?: boolean }): Promise<ChangeResult>;
}

function load(path: string): Promise<LoadedFile> {
  if (path === '-') throw invalid('the agent reads its configuration again at each reload; give a file');
  return (require('./config-file') as typeof import('./config-file')).loadFile(path);
}

export async function makePlan(given: GivenSettings, path: string | undefined): Promise<Plan> {
  const loaded = path === undefined ? undefined : await load(path);
  const merged = { ...DEFAULT_SETTINGS, ...loaded?.agent, ...given } as typeof DEFAULT_SETTINGS &
    GivenSettings;
  const { record, metrics, summaries } = merged;
  const collectors = [...merged.collectors, ...summaries];
  if (!loaded && collectors.length === 0 && !record && !metrics) {
    throw invalid(
      'the agent has nothing to do; give --ipfix udp://HOST:PORT, --summaries, --record FILE, --metrics or --config',
    );
  }
  if (given.summaryInterval !== undefined && summaries.length === 0 && !loaded)
    throw invalid(
      'a summary interval is given, but no collector of summaries; add --summaries udp://HOST:PORT',
    );
  /** Runs a check of the outside world, and points at the file's line if the value came from there. */
  const checking = async <T>(
    key: 'record' | 'summaries' | 'tls',
    isGiven: boolean,
    check: () => T,
  ): Promise<T> =>
    loaded && !isGiven ? loaded.file.locating(() => at('agent', () => at(key, check))) : check();

  await checking('summaries', 'summaries' in given, () =>
    checkLimit(collectors, 'collectors of events and summaries together', LIMITS.collectors),
  );
  if (record) await checking('record', 'record' in given, () => checkRecordFile(record));
  const tlsFiles = { ...loaded?.agent?.tls, ...given.tls };
  const tlsIsGiven = Object.keys(given.tls).length > 0;
  const usesTls = collectors.some(({ transport }) => transport === 'tls');
  if (tlsIsGiven && !usesTls) {
    throw invalid(
      'TLS files are given but no collector is tls://, so nothing would be protected; use tls://HOST:PORT',
    );
  }
  const tls = usesTls ? await checking('tls', tlsIsGiven, () => loadTls(tlsFiles)) : undefined;
  return {
    settings: { ...merged, tls },
    async applyTo(node, options) {
      const config = loaded?.config;
      return config ? loaded.file.locating(() => node.apply(config, options)) : { changes: [], warnings: [] };
    },
  };
}
