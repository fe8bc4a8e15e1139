import type { Config } from '../node/config/types';

/** Reads and checks a YAML or JSON configuration file, for `node.apply`. An error names the line and the key. */
export async function readConfigFile(path: string): Promise<Config> {
  const { loadNodeFile } = require('./config-file') as typeof import('./config-file');
  return (await loadNodeFile(path)).config;
}
