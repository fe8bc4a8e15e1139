module.exports = {
  roots: ['<rootDir>/test'],
  transform: { '\\.ts$': ['ts-jest', { tsconfig: 'tsconfig.json' }] },
  testTimeout: Number(process.env.TEST_TIMEOUT_MS ?? 60_000),
  // Lab tests mostly wait for packets and processes, so two fit even on two cores.
  maxWorkers: 2,
};
