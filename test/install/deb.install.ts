/** The Debian package, unpacked and not installed. test/kernels/package.guest.ts boots it. */
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { useScratch } from '../support/cleanup';
import { builtPackage } from './deb';

const scratch = useScratch();
const unpacked = (path: string) => scratch(`root/${path}`);

jest.setTimeout(600_000);

/** With the package's command on the path, and neither Node nor a compiler. */
function run(command: string, ...args: string[]) {
  const env = { PATH: `${unpacked('usr/bin')}:${scratch('bin')}` };
  const { status, stdout, stderr } = spawnSync(command, args, { env, encoding: 'utf8', timeout: 300_000 });
  return { status, output: stdout + stderr };
}

beforeAll(() => {
  execFileSync('dpkg-deb', ['--raw-extract', builtPackage(), scratch('root')]);
  mkdirSync(scratch('bin'));
  for (const name of ['bash', 'zsh', 'dirname', 'readlink', 'ip', 'tc', 'nft', 'ethtool', 'mv'])
    symlinkSync(execFileSync('which', [name], { encoding: 'utf8' }).trim(), scratch(`bin/${name}`));
});

test('lintian finds no error', () => {
  const { status, stdout } = spawnSync('lintian', ['--fail-on', 'error', builtPackage()], {
    encoding: 'utf8',
  });
  expect([status, stdout.match(/^E: .*/gm)]).toEqual([0, null]);
});

test('it depends on libraries alone', () => {
  const [, depends] = /^Depends: (.*)/m.exec(readFileSync(unpacked('DEBIAN/control'), 'utf8'));
  expect(depends.split(', ').filter((name) => !name.startsWith('lib'))).toEqual([]);
  expect(depends).toContain('libbpf1 (>= 1:1.1)');
});

test('the demo runs from it', () => {
  expect(run('ioamctl', 'demo')).toEqual({ status: 0, output: expect.stringContaining('NETFILTER_DROP') });
});

test('it has the libraries that are loaded late', () => {
  const modules = ['collector/nats/backend', 'collector/serve/http/server', 'agent/agent', 'cli/typos'];
  const script = modules.map((name) => `require('${unpacked(`usr/lib/ioamctl/dist/${name}`)}');`).join('');
  expect(run(unpacked('usr/lib/ioamctl/node'), '-e', script)).toEqual({ status: 0, output: '' });
});

test('it has the page, the manual and the example', () => {
  const files = [
    'usr/lib/ioamctl/dist/collector/serve/web/app.js',
    'usr/share/man/man1/ioamctl.1.gz',
    'usr/share/doc/ioamctl/docs/deploying.md',
    'usr/share/ioamctl/config.example.yaml',
  ];
  expect(files.filter((file) => !existsSync(unpacked(file)))).toEqual([]);
});

test('bash and zsh complete from its files', () => {
  const bash = `. ${unpacked('usr/share/bash-completion/completions/ioamctl')}
    COMP_WORDS=(ioamctl doc) COMP_CWORD=1; _ioamctl; echo "\${COMPREPLY[@]}"`;
  const zsh = `fpath=(${unpacked('usr/share/zsh/vendor-completions')}); autoload _ioamctl
    compadd() { print -l \${(P)2} }; words=(ioamctl doc) CURRENT=2; _ioamctl`;
  expect([run('bash', '--norc', '-c', bash), run('zsh', '-fc', zsh)]).toEqual(
    Array(2).fill({ status: 0, output: 'doctor\n' }),
  );
});

test('systemd takes its units', () => {
  const units = ['ioamctl-agent.service', 'ioamctl-collector.service', 'run-ioamctl.mount'];
  const paths = units.map((name) => unpacked(`lib/systemd/system/${name}`));
  for (const path of paths)
    writeFileSync(
      path,
      readFileSync(path, 'utf8').replace('=/usr/bin/ioamctl', `=${unpacked('usr/bin/ioamctl')}`),
    );
  const { status, stderr } = spawnSync('systemd-analyze', ['verify', '--man=no', ...paths], {
    encoding: 'utf8',
  });
  expect([status, stderr.match(/.*ioamctl.*/g)]).toEqual([0, null]);
});
