import type { AgentIdentity, KnownInterface } from '../model/agents';
import { interfaceOf, UNKNOWN_PORT } from '../model/ports';
import type { Finding, PortName } from '../types';
import { type LinkPart, type NetworkPart, nodeKey } from './picture';
import { nodeText, portText } from './wording';

export function portName(identity: AgentIdentity | undefined, key: number): PortName {
  const known = interfaceOf(identity, key);
  return { id: key >= 0 && key !== UNKNOWN_PORT ? key : (known?.id ?? null), name: known?.name ?? null };
}

/** What the agents call the nodes and ports of one namespace. */
export class Names {
  private readonly byNode = new Map<number, AgentIdentity & { heardAt: number }>();

  constructor(
    private readonly network: NetworkPart,
    readonly namespace: number,
  ) {
    for (const identity of network.identities.values()) {
      if (identity.heardAt >= (this.byNode.get(identity.node)?.heardAt ?? 0))
        this.byNode.set(identity.node, identity);
    }
  }

  /** A node may have an agent and no events, and in another namespace its ID may be another's. */
  identity(node: number): (AgentIdentity & { heardAt: number }) | undefined {
    const { nodes, identities } = this.network;
    const identity = identities.get(nodes.get(nodeKey(this.namespace, node))?.exporter ?? 0);
    return identity?.node === node ? identity : this.byNode.get(node);
  }

  name(node: number): string | null {
    return this.identity(node)?.name ?? null;
  }

  interface(node: number, key: number): KnownInterface | undefined {
    return interfaceOf(this.identity(node), key);
  }

  port(node: number, key: number): PortName {
    return portName(this.identity(node), key);
  }

  /** Those of the ports that are known, for a finding. */
  ports(...ends: (readonly [node: number, key: number | undefined])[]): Finding['ports'] {
    return ends.flatMap(([node, key = UNKNOWN_PORT]) =>
      key === UNKNOWN_PORT ? [] : [{ node, ...this.port(node, key) }],
    );
  }

  /** To begin a sentence with, a node without a name gets a capital. */
  text(node: number, begins = false): string {
    const text = nodeText(node, this.name(node));
    return begins && this.name(node) === null ? text.replace('n', 'N') : text;
  }

  portText(node: number, key = UNKNOWN_PORT): string {
    return portText(this.port(node, key)) ?? (key < 0 ? `ifindex ${-key}` : '');
  }

  linkText({ from, egress, to, ingress }: Pick<LinkPart, 'from' | 'egress' | 'to' | 'ingress'>): string {
    const end = (node: number, key: number): string =>
      `${this.text(node)} ${this.portText(node, key)}`.trimEnd();
    return `${end(from, egress)} → ${end(to, ingress)}`;
  }
}

/** Gives each namespace's names, made once. */
export function namesOf(network: NetworkPart): (namespace: number) => Names {
  const made = new Map<number, Names>();
  return (namespace) => {
    const names = made.get(namespace) ?? new Names(network, namespace);
    made.set(namespace, names);
    return names;
  };
}
