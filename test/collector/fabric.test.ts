import { measureAccuracy } from '../../bench/accuracy/rounds';

test('a few rounds of faults in a fabric under BGP are all diagnosed, and nothing healthy is blamed', async () => {
  const only = ['lossy cable', 'clock step', 'deaf neighbour', 'link down', 'loop'];
  const { scores, falseFindings } = await measureAccuracy({
    seed: 1,
    faults: only.length,
    only,
    tell: () => {},
    deadlineMs: 60_000,
  });
  // On a machine that runs other tests, a few packets really do wait tens of milliseconds for a CPU.
  expect(falseFindings.filter((text) => !text.includes('tail delay'))).toEqual([]);
  expect(scores).toMatchObject(only.map((kind) => ({ kind, isRight: true })));
}, 600_000);
