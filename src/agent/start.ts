import type { Agent, AgentOptions } from './options';

/** Exports a node's events as IPFIX until it is closed. A node has one agent at a time. */
export async function startAgent(options: AgentOptions): Promise<Agent> {
  // Loaded here, so that a program with no agent does not pay for TLS and the rest.
  const { RunningAgent } = require('./agent') as typeof import('./agent');
  return RunningAgent.start(options);
}
