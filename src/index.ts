export type { Agent, AgentOptions, AgentSettings, AgentStatus } from './agent/options';
export { readConfigFile, startAgent } from './agent/start';
export type { Collector, CollectorOptions, FlowQuery, JourneyQuery } from './collector/options';
export { startCollector } from './collector/start';
export type {
  Cause,
  ClockEstimate,
  CollectedFlow,
  CollectorStatus,
  Delays,
  Drops,
  Finding,
  FlowDetail,
  FlowHop,
  FlowKey,
  FlowPage,
  FlowStep,
  JourneyPage,
  JourneyStop,
  LinkPorts,
  Outcome,
  PacketJourney,
  Percentiles,
  PortName,
  QueueDepth,
  Topology,
  TopologyLink,
  TopologyNode,
  Traffic,
} from './collector/types';
export { type DecodeOptions, type Decoding, decode } from './decode/decode';
export type { DecodedEvent } from './decode/event';
export type { DecodeSource } from './input';
export type { DestinationStatus } from './ipfix/export/target';
export type { TlsOptions } from './ipfix/tls';
export type { ChangeResult } from './node/change';
export type {
  AttachOptions,
  Change,
  Config,
  ConfigInput,
  Hook,
  InterfaceConfig,
  Mode,
  Namespace,
  NamespaceOptions,
  NodeOptions,
  NodeSettings,
  Route,
  RouteOptions,
  RouteSelectors,
  Sampling,
  Schema,
} from './node/config/types';
export type { BatchOptions, EventOptions, EventStream } from './node/events/stream';
export type { DoctorFinding, DoctorReport } from './node/finding';
export type { Flow } from './node/flows';
export { IoamNode, type OpenOptions } from './node/node';
export type { PathMtu } from './node/path-mtus';
export type { Namespaces, Routes, Schemas } from './node/sections';
export type { ProgramAhead } from './node/state/attachments';
export type { Stats } from './node/stats';
export type { InterfaceStatus, Status } from './node/status';
export type { TopOptions } from './node/summary/top';
export type { ResumeResult, Suspension } from './node/suspensions';
export type { EventBatch } from './protocol/batch';
export { IoamError, type IoamErrorCode, type ValuePath } from './protocol/error';
export type { EventKind, IoamEvent, NodeData, PacketSummary, Role } from './protocol/event';
export type { NoOptions } from './protocol/fields';
export type { EventFilter } from './protocol/filter';
export type { FlowSummary, Summary, UnseenEvents } from './protocol/summary';
export type { SuspensionCause } from './protocol/suspension';
export type { TimestampFormat } from './protocol/timestamp';
export { type Integer, toJson } from './protocol/values';
