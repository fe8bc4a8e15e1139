// Builds the addon with node-gyp, against the headers that came with this Node if there are any.
const { spawnSync } = require('node:child_process');
const { existsSync } = require('node:fs');
const path = require('node:path');

/** What the build needs, each with its Debian package and a command that succeeds if it is there. */
const NEEDS = [
  ['a C++ compiler', 'g++', `${process.env.CXX ?? 'g++'} --version`],
  ['make', 'make', 'make --version'],
  ['Python 3', 'python3', 'python3 --version'],
  ['pkg-config', 'pkg-config', 'pkg-config --version'],
  ['libbpf 1.1 or later with its headers', 'libbpf-dev', 'pkg-config --atleast-version=1.1 libbpf'],
];

function fail(cause, remedy) {
  console.error(`ioamctl: cannot build the addon: ${cause}.\n${remedy}`);
  console.error('For "decode" and "collect" alone, which need no addon, install with --ignore-scripts.');
  return 1;
}

function build() {
  const missing = NEEDS.filter(([, , probe]) => spawnSync(probe, { shell: true }).status !== 0);
  if (missing.length > 0) {
    return fail(
      `it needs ${missing.map(([what]) => what).join(', ')}`,
      `On Debian, run "apt install ${missing.map(([, name]) => name).join(' ')}", and try again.`,
    );
  }
  const prefix = path.resolve(process.execPath, '../..');
  const args = ['rebuild', '--jobs=max', '--loglevel=error'];
  if (existsSync(path.join(prefix, 'include/node/node_api.h'))) args.push(`--nodedir=${prefix}`);
  const { status } = spawnSync(process.execPath, [require.resolve('node-gyp/bin/node-gyp.js'), ...args], {
    cwd: path.join(__dirname, '..'),
    stdio: 'inherit',
  });
  return status === 0 ? 0 : fail('node-gyp failed', 'Mend what it reports above, and try again.');
}

// For a git URL, npm installs in a clone only to pack it, and runs this again where the package ends up.
const onlyPacking = process.env._PACOTE_NO_PREPARE_ && existsSync(path.join(__dirname, '../Makefile'));

if (process.platform !== 'linux') {
  console.error(
    `ioamctl: an IOAM node needs Linux; on ${process.platform} only "decode" and "collect" work.`,
  );
} else if (!onlyPacking) {
  process.exitCode = build();
}
