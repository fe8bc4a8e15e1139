// Sees to it that the addon loads. Where the packed one does not, or with --compile, it builds one with node-gyp,
// against the headers that came with this Node if there are any.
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

/** Tried in another process, which a file made for another system could crash. */
function whyNotLoaded() {
  const script = `try { require('../dist/node/kernel/addon').addon(); } catch (error) {
    console.log((error.cause ?? error).message.split('\\n')[0]);
  }`;
  const { status, stdout } = spawnSync(process.execPath, ['-e', script], {
    cwd: __dirname,
    encoding: 'utf8',
  });
  return status === 0 ? stdout.trim() : 'it crashes';
}

function install() {
  const reason = whyNotLoaded();
  if (!reason) return 0;
  console.error(`ioamctl: compiling the addon, since no built one loads (${reason}).`);
  if (/libbpf\.so|libelf\.so/.test(reason))
    console.error('On Debian, "apt install libbpf1" is all that the built one needs.');
  return build();
}

// For a git URL, npm installs in a clone only to pack it, and runs this again where the package ends up.
const onlyPacking = process.env._PACOTE_NO_PREPARE_ && existsSync(path.join(__dirname, '../Makefile'));

if (process.platform !== 'linux') {
  console.error(
    `ioamctl: an IOAM node needs Linux; on ${process.platform} only "decode" and "collect" work.`,
  );
} else if (process.argv.includes('--compile')) {
  process.exitCode = build();
} else if (!onlyPacking) {
  process.exitCode = install();
}
