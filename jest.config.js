module.exports = {
  roots: ['<rootDir>/test'],
  transform: { '\\.ts$': ['ts-jest', { tsconfig: 'tsconfig.json' }] },
  // It only ends a test that hangs. Starting a few routers can take half a minute on a busy host.
  testTimeout: Number(process.env.TEST_TIMEOUT_MS ?? 180_000),
  // Lab tests mostly wait for packets and processes, so two fit even on two cores.
  maxWorkers: 2,
};
