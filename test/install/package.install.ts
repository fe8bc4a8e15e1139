/** Installs the package outside the checkout, as its users do. `make test-install` runs it. */
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Lab } from '../../src/lab/lab';
import { line } from '../../src/lab/topology';
import { pcap } from '../decode/captures';
import { useScratch } from '../support/cleanup';
import { dexHeader, ipv6, udp } from '../support/packet';

const ROOT = join(__dirname, '../..');
const TIMEOUT_MS = 600_000;
const scratch = useScratch();
// The variables of an outer npm or make would steer the inner ones.
const ENV = Object.fromEntries(Object.entries(process.env).filter(([name]) => !/^(npm_|MAKE)/.test(name)));

jest.setTimeout(TIMEOUT_MS);

function attempt(cwd: string, [command, ...args]: string[], env = {}) {
  return spawnSync(command, args, { cwd, env: { ...ENV, ...env }, encoding: 'utf8', timeout: TIMEOUT_MS });
}

function run(cwd: string, words: string[], env = {}) {
  const { status, stdout, stderr } = attempt(cwd, words, env);
  if (status !== 0) throw new Error(`${words.join(' ')} failed:\n${stdout}${stderr}`);
  return stdout;
}

function emptyProject(name: string) {
  mkdirSync(scratch(name));
  writeFileSync(scratch(`${name}/package.json`), '{ "private": true }');
  return scratch(name);
}

const install = (...args: string[]) => ['npm', 'install', '--prefer-offline', '--no-audit', ...args];
const BIN = 'node_modules/.bin/ioamctl';
let tarball: string;
let lab: Lab;

beforeAll(async () => {
  // A repository of the work tree as it is, committed or not.
  const source = scratch('source');
  const files = execFileSync('git', ['ls-files', '-coz', '--exclude-standard'], {
    cwd: ROOT,
    encoding: 'utf8',
  });
  for (const file of files.split('\0').filter((name) => name && existsSync(join(ROOT, name))))
    cpSync(join(ROOT, file), join(source, file));
  run(source, ['git', 'init', '-q']);
  run(source, ['git', 'add', '.']);
  run(source, 'git -c user.name=test -c user.email=test@example.com commit -qm Snapshot'.split(' '));

  // The git URL builds from nothing, so the tarball may start from what is built.
  symlinkSync(join(ROOT, 'node_modules'), join(source, 'node_modules'));
  for (const built of ['dist', 'build/Release/ioamctl.node'])
    cpSync(join(ROOT, built), join(source, built), { recursive: true });
  tarball = join(source, JSON.parse(run(source, ['npm', 'pack', '--json']))[0].filename);

  writeFileSync(scratch('one.pcap'), pcap([ipv6({}, dexHeader(), udp())]));
  lab = await Lab.create(line(1));
});

afterAll(() => lab?.close());

describe.each([
  ['the tarball', () => tarball, { CLANG: 'false', CXX: 'false' }],
  // The newest compiler, made to warn as a later one might.
  ['a git URL', () => `git+file://${scratch('source')}`, { CLANG: 'clang-22 -Wpadded' }],
])('from %s', (name, specifier, env) => {
  let project: string;

  beforeAll(() => {
    project = emptyProject(name);
    run(project, install(specifier()), env);
  });

  test('the demo runs', () => {
    expect(run(project, [BIN, 'demo'])).toContain('NETFILTER_DROP');
  });

  test('the page, the man page and the shared files are there', () => {
    const files = ['dist/collector/serve/web/app.js', 'dist/man/ioamctl.1', 'share/wireshark/ioam-dex.lua'];
    expect(files.filter((file) => !existsSync(join(project, 'node_modules/ioamctl', file)))).toEqual([]);
  });

  test('a strict program drives the API, through import and require', () => {
    const programs = ['program.mts', 'program.cts'];
    for (const file of programs) cpSync(join(__dirname, 'program.ts'), join(project, file));
    const tsc = join(ROOT, 'node_modules/.bin/tsc');
    run(project, [tsc, '--strict', '--module', 'node16', '--target', 'es2022', ...programs]);
    for (const file of ['program.mjs', 'program.cjs'])
      expect(run(project, ['node', file, lab.netns('r1'), scratch('one.pcap')])).toBe(
        '1/10 INVALID_ARGUMENT 7\n',
      );
  });
});

describe('without install scripts', () => {
  let project: string;
  const status = (env = {}) => attempt(project, [BIN, 'status', '--netns', lab.netns('r1')], env);
  const packedAddon = () =>
    join(project, `node_modules/ioamctl/dist/addon/linux-${process.arch}/ioamctl.node`);
  const failure = (text: RegExp) => ({ status: 1, stderr: expect.stringMatching(text) });

  beforeAll(() => {
    project = emptyProject('no scripts');
    run(project, install('--ignore-scripts', tarball));
  });

  test('the packed addon serves', () => {
    expect(status()).toMatchObject({ status: 0 });
  });

  test('on a platform with no packed addon, decode works, and other commands say how to build one', () => {
    rmSync(packedAddon());
    expect(run(project, [BIN, 'decode', scratch('one.pcap')])).toContain('seq 7');
    expect(status()).toMatchObject(failure(/^ioamctl: the addon was not built.*npm rebuild.*\n$/));
  });

  test('a build without libbpf names the package', () => {
    const rebuild = attempt(project, ['npm', 'rebuild', 'ioamctl'], { PKG_CONFIG_LIBDIR: project });
    expect(rebuild).toMatchObject(failure(/apt install libbpf-dev/));
  });

  test('where the packed addon does not load, one is compiled', () => {
    writeFileSync(packedAddon(), 'made for another system');
    expect(status()).toMatchObject(failure(/the addon does not load.*npm rebuild/));
    run(project, ['npm', 'rebuild', 'ioamctl']);
    expect(status()).toMatchObject({ status: 0 });
  });

  test('another operating system installs it, and is told what works', () => {
    writeFileSync(scratch('darwin.js'), "Object.defineProperty(process, 'platform', { value: 'darwin' });");
    const env = { NODE_OPTIONS: `--require ${scratch('darwin.js')}` };
    run(project, ['node', 'node_modules/ioamctl/native/build.js'], env);
    expect(status(env)).toMatchObject(failure(/on darwin only "decode" and "collect" work/));
  });
});
