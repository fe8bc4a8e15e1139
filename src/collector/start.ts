import type { Collector, CollectorOptions } from './options';

/** Starts a collector. It resolves once the files are read and every address is listened on. */
export async function startCollector(options: CollectorOptions = {}): Promise<Collector> {
  const { RunningCollector } = require('./collector') as typeof import('./collector');
  return RunningCollector.start(options);
}
