import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { caseOf, paperGrid } from '../../bench/grid';
import { parseCpus, readerCpus } from '../../bench/xl710/cpus';
import { interruptsOf } from '../../bench/xl710/router';
import { readSettings } from '../../bench/xl710/settings';
import { fillsTheLine, profileOf, runsOf, streamsOf, wasForwarded } from '../../bench/xl710/trex';
import { afterTest, scratchDirectory } from '../support/cleanup';
import { until } from '../support/wait';

const EXAMPLE = join(__dirname, '../../bench/xl710/testbed.yaml');
const MAC = '02:00:00:00:00:01';

test('streams share the line so that the marked share of packets is exact', () => {
  const [plain, marked] = streamsOf(caseOf('decap', { percent: 25 }), MAC, false);
  expect([plain.frame.length, marked.frame.length]).toEqual([1500, 1564]);
  expect(plain.percent + marked.percent).toBeCloseTo(100);
  expect(plain.percent / 1524 / (marked.percent / 1588)).toBeCloseTo(3);
});

test("every stream of the grid has a rate that TRex's client takes", () => {
  const streams = paperGrid(true).flatMap((item) => streamsOf(item, MAC, false));
  expect(streams.filter(({ percent }) => !(percent > 0 && percent <= 100))).toEqual([]);
});

test.each(['a signal', 'a closed connection'])('the profile stops its traffic after %s', async (cause) => {
  const log = join(scratchDirectory(), 'log');
  const python = spawn('python3', ['-B', '-'], {
    env: { ...process.env, PYTHONPATH: __dirname, TREX_LOG: log },
  });
  afterTest(() => python.kill('SIGKILL'));
  python.stdin.end(profileOf(streamsOf(caseOf('encap'), MAC, true), await readSettings(EXAMPLE)));
  await until(() => existsSync(log) && readFileSync(log, 'utf8'));
  if (cause === 'a signal') python.kill();
  else python.stdout.destroy();
  await once(python, 'exit');
  expect(readFileSync(log, 'utf8')).toBe('start\nstop\n');
});

test("reads TRex's results", async () => {
  const settings = { ...(await readSettings(EXAMPLE)), runs: 3 };
  const runs = [3, 40_000, 96_000].map((received) => ({ sent: 100_000, received }));
  expect(runsOf(`hello\n\n${runs.map((run) => JSON.stringify(run)).join('\n')}\n`, settings)).toEqual(runs);
  expect(runs.map(wasForwarded)).toEqual([false, true, true]);
  expect(runs.map(fillsTheLine)).toEqual([false, false, true]);
});

test("reads the kernel's interrupts", () => {
  expect(
    interruptsOf(' 51: 9 PCI-MSI i40e-ens1f0-TxRx-0\n 52: 0 PCI-MSI i40e-ens1f01-TxRx-0\n', 'ens1f0'),
  ).toEqual(['51']);
});

test("the reader takes the forwarding core's other thread only as a last resort", () => {
  expect(readerCpus(2, [2, 6], parseCpus('0-3,6-7\n'))).toEqual([0, 1, 3, 7]);
  expect(readerCpus(2, [2, 6], [2, 6])).toEqual([6]);
  expect(() => readerCpus(2, [2, 6], [2])).toThrow('the reader needs another CPU than cpu 2');
});

test.each([
  [/^hooks:.*/m, 'hooks: []', 'hooks: the list of hooks is empty'],
  [/^trex:.*/m, 'trex: []', 'trex: the list of words of the trex command is empty'],
  [/^output:.*/m, 'output: ens1f0', 'output: this is the input too'],
])('settings with %s as "%s" are refused', async (line, replacement, message) => {
  const path = join(scratchDirectory(), 'testbed.yaml');
  writeFileSync(path, readFileSync(EXAMPLE, 'utf8').replace(line, replacement));
  await expect(readSettings(path)).rejects.toThrow(message);
});
