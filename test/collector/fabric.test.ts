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
  expect(falseFindings).toEqual([]);
  expect(scores).toMatchObject(only.map((kind) => ({ kind, isRight: true })));
}, 600_000);
