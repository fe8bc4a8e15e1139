// Builds the addon with node-gyp, against the headers that came with this Node if there are any.
const { spawnSync } = require('node:child_process');
const { existsSync } = require('node:fs');
const path = require('node:path');

const prefix = path.resolve(process.execPath, '../..');
const args = ['rebuild', '--jobs=max', '--loglevel=error'];
if (existsSync(path.join(prefix, 'include/node/node_api.h'))) args.push(`--nodedir=${prefix}`);
if (process.argv.includes('--werror')) args.push('--werror=1');

const { status } = spawnSync(process.execPath, [require.resolve('node-gyp/bin/node-gyp.js'), ...args], {
  cwd: path.join(__dirname, '..'),
  stdio: 'inherit',
});
process.exitCode = status ?? 1;
