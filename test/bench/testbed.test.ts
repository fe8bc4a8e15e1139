import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { caseOf, keyOf, paperGrid } from '../../bench/grid';
import { writeReport } from '../../bench/report';
import { allowedCpus } from '../../bench/xl710/cpus';
import { Journal } from '../../bench/xl710/journal';
import { type RunOptions, restoreRouter, runOnHardware } from '../../bench/xl710/run';
import { readSettings, type Settings } from '../../bench/xl710/settings';
import { IoamNode } from '../../src';
import { Lab } from '../../src/lab/lab';
import { EventReader } from '../../src/node/events/reader';
import { scratchDirectory } from '../support/cleanup';

const example = () => readSettings(join(__dirname, '../../bench/xl710/testbed.yaml'));

describe("the hardware testbed's router, on veth", () => {
  let lab: Lab;
  let settings: Settings;
  let directory: string;
  let said: string[];
  const state = () =>
    [
      'ip -brief link',
      'ip -6 route',
      'ip -6 neighbour show nud permanent',
      'ethtool -l in',
      'cat /proc/sys/net/ipv6/conf/all/forwarding',
    ]
      .map((line) => lab.run('router', line))
      .concat(lab.run('router', 'ip link').match(/mtu \d+/g), String(allowedCpus()));

  beforeAll(async () => {
    lab = await Lab.create({ hosts: ['trex', 'router'], routers: [], links: [] });
    lab.sysctl('trex', 'ipv6/conf/default/disable_ipv6', 1);
    for (const [port, name] of [
      ['port0', 'in'],
      ['port1', 'out'],
    ]) {
      lab.run(
        'trex',
        `ip link add ${port} up mtu 1600 numtxqueues 1 type veth peer name ${name} numrxqueues 2 netns ${lab.netns('router')}`,
      );
    }
    lab.run('trex', 'ethtool -K port1 gro on');
    lab.run('router', 'ethtool -L in rx 2');
    const trex = [
      'nsenter',
      `--net=/run/netns/${lab.netns('trex')}`,
      'env',
      `PYTHONPATH=${__dirname}`,
      'python3',
      '-B',
      '-',
    ];
    settings = {
      ...(await example()),
      netns: lab.netns('router'),
      input: 'in',
      output: 'out',
      cpu: allowedCpus()[0],
      trex,
      hooks: ['tc', 'xdp-forward'],
      runs: 2,
      seconds: 1,
    };
  });
  afterAll(() => lab?.close());
  beforeEach(() => {
    [directory, said] = [scratchDirectory(), []];
  });
  afterEach(() => jest.restoreAllMocks());

  const CASES = [caseOf('encap'), caseOf('transit', { percent: 10 })];
  const NAMES = CASES.map((item) => `tc ${keyOf(item)}`);
  const say = (line: string) => void said.push(line);
  const run = (changes: Partial<Settings> = {}, options: Partial<RunOptions> = {}) =>
    runOnHardware({ ...settings, hooks: ['tc'], runs: 1, ...changes }, CASES, { directory, say, ...options });
  /** What was measured since the last call. */
  const measured = () =>
    said.splice(0).flatMap((line) => /^(?:\[\S+\] )?(plain forwarding|tc [^:]+):/.exec(line)?.[1] ?? []);
  const savedFile = () => join(directory, 'testbed-cases.json');
  /** The stand-in, with a shell command before its nth call. Plain forwarding is the first. */
  const trexWith = (call: number, command: string) => [
    'sh',
    '-c',
    `echo >> "$0"; if [ $(wc -l < "$0") = ${call} ]; then ${command}; fi; exec "$@"`,
    join(directory, 'calls'),
    ...settings.trex,
  ];
  /** A killed run restores nothing, and the kernel lifts its lock. */
  const killedRun = async () => {
    const restore = jest.spyOn(Journal.prototype, 'restore').mockResolvedValue();
    await expect(run({ trex: trexWith(3, 'exit 1') })).rejects.toThrow('it ended with 1');
    restore.mockRestore();
    said = [];
  };

  test('a dry run prints the steps, and takes none', async () => {
    const before = state();
    await runOnHardware(settings, paperGrid(true), { directory, dryRun: true, say });
    expect(said).toEqual(
      expect.arrayContaining([
        'prepare: ethtool -L in rx 1',
        'restore: ethtool -L in rx 2',
        'restore: ip link set dev out mtu 1500',
      ]),
    );
    expect(said.filter((line) => line.startsWith('measure: tc ')).length).toBe(9 * (3 * 12 + 2));
    expect(state()).toEqual(before);
    expect(existsSync(savedFile())).toBe(false);
  });

  test('a run forwards the generated packets in every role, reports, and restores', async () => {
    const before = state();
    const { results, discarded, atLineRate } = await runOnHardware(settings, [...CASES, caseOf('decap')], {
      directory,
      say,
    });
    expect(results.map(({ ratio, nanoseconds }) => [ratio, nanoseconds])).toEqual(
      Array(6).fill([1, 1e9 / 200]),
    );
    expect([discarded.length, atLineRate.length]).toEqual([0, 6]);
    expect(state()).toEqual(before);

    writeReport(directory, 'test', results);
    expect(readFileSync(join(directory, 'forwarding.csv'), 'utf8').split('\n')[2]).toMatch(
      /^tc,transit,inline,0xf00000,0xc0,10,1500,1,1,/,
    );
    expect(readFileSync(join(directory, 'encap-mode.svg'), 'utf8')).toContain('paper, tunnel-tunsrc');
  });

  test('the reader keeps off the forwarding CPU, and out of the loop that sleeps', async () => {
    const [sleeping, reading] = [jest.spyOn(EventReader.prototype, 'batches'), new Set<number>()];
    await run({}, { say: (line) => line.startsWith('[') && allowedCpus().forEach(reading.add, reading) });
    expect(reading.size).toBeGreaterThan(0);
    expect(reading).not.toContain(settings.cpu);
    expect(sleeping).not.toHaveBeenCalled();
  });

  test.each([
    [{ trex: ['true'] }, 'TRex reported 0 of 1 runs'],
    [{ trex: ['no-such-command'] }, 'the trex command (no-such-command) failed: it ended with ENOENT'],
    [{ trex: ['echo', '{"sent": 9000000, "received": 3}'] }, 'next to no packet reached TRex port 1'],
    [{ output: 'absent' }, 'there is no interface "absent"'],
    [{ cpu: 100_000 }, 'this machine has no cpu 100000'],
  ])('%j fails, and leaves the router as it was', async (changes, message) => {
    const before = state();
    await expect(run(changes)).rejects.toThrow(message);
    expect(state()).toEqual(before);
  });

  test('an interrupted grid resumes, with plain forwarding measured anew', async () => {
    const [before, stop] = [state(), new AbortController()];
    const interrupt = (line: string) => line.startsWith('[1/2]') && stop.abort(new Error('interrupted'));
    await expect(run({}, { signal: stop.signal, say: interrupt })).rejects.toThrow('interrupted');
    expect(state()).toEqual(before);

    const resumed = await run({ trex: trexWith(1, `echo '{"sent": 800, "received": 400}'; exit`) });
    expect(measured()).toEqual(['plain forwarding', NAMES[1]]);
    expect(resumed.results.map(({ ratio }) => ratio)).toEqual([1, 0.5]);

    expect(await run()).toEqual(resumed);
    expect(measured()).toEqual([]);
  });

  test('a case that loses events does not count, and is measured again', async () => {
    const counts = await lab.node('router').stats();
    jest
      .spyOn(IoamNode.prototype, 'stats')
      .mockResolvedValueOnce(counts)
      .mockResolvedValueOnce({ ...counts, events: { ...counts.events, lost: 7 } });
    expect(await run()).toMatchObject({
      results: [CASES[1]],
      discarded: [{ name: NAMES[0], fault: expect.stringContaining('7 events were lost') }],
    });
    said = [];
    expect(await run()).toMatchObject({ results: CASES, discarded: [] });
    expect(measured()).toEqual(['plain forwarding', NAMES[0]]);
  });

  test('a case during which a link was lost does not count', async () => {
    const ip = `ip -n ${lab.netns('trex')} link set port0`;
    const flap = `${ip} down; ${ip} up; echo '{"sent": 800, "received": 400}'; exit`;
    expect(await run({ trex: trexWith(3, flap) })).toMatchObject({
      results: [CASES[0]],
      discarded: [{ name: NAMES[1], fault: expect.stringContaining('a port lost its link') }],
    });
  });

  test('saved cases are refused under other settings, until a fresh start sets them aside', async () => {
    await run();
    const saved = readFileSync(savedFile(), 'utf8');
    await expect(run({ seconds: 2 })).rejects.toThrow(
      '(seconds was 1 and is 2); change that back, add --fresh',
    );
    await run({ seconds: 2 }, { fresh: true, dryRun: true });
    expect(readFileSync(savedFile(), 'utf8')).toBe(saved);
    const { results } = await run({ seconds: 2 }, { fresh: true });
    expect(results.map(({ nanoseconds }) => nanoseconds)).toEqual([1e7, 1e7]);
    expect(readFileSync(`${savedFile()}.old`, 'utf8')).toBe(saved);
  });

  test.each([
    ['{"version": 2}', 'has version 2, and this release reads 1; add --fresh'],
    ['{"version": 1, "cond', 'is damaged; add --fresh'],
    ['{"version": 1, "conditions": {}, "cases": {"tc": null}}', 'is damaged; add --fresh'],
  ])('the saved file %s is refused', async (text, message) => {
    writeFileSync(savedFile(), text);
    await expect(run()).rejects.toThrow(message);
  });

  test('the next run undoes what a killed one left, and resumes', async () => {
    const before = state();
    await killedRun();
    expect(state()).not.toEqual(before);
    expect(await run()).toMatchObject({ results: CASES });
    expect(measured()).toEqual(['plain forwarding', NAMES[1]]);
    expect(state()).toEqual(before);
    expect(lab.node('router').store.identity()).toBeUndefined();
  });

  test('a node that was set up after the kill is left alone', async () => {
    const [before, node] = [state(), lab.node('router')];
    await killedRun();
    await node.reset();
    await node.set({ id: 77 });
    await restoreRouter(settings, say);
    await expect(run()).rejects.toThrow('this router is an IOAM node already');
    expect((await node.config()).node.id).toBe(77);
    expect(state()).toEqual(before);
    await node.reset();
  });

  test('a run that is under way is not taken for a killed one', async () => {
    const running = new Journal(lab.node('router'), say);
    await expect(run().finally(() => running.close())).rejects.toThrow('another benchmark is running');
  });
});
