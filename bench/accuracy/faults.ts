import type { Cause, Finding } from '../../src';
import type { Dice } from '../../test/support/dice';
import {
  type End,
  endsOf,
  HOST_RANGE,
  HOSTS,
  idOf,
  leafOf,
  NODE_HOST,
  NODES,
  SPINES,
  spareAddress,
  WIRE,
} from './fabric';
import {
  atNode,
  atPort,
  busyEnd,
  cableOf,
  hasPort,
  inCable,
  MARKED,
  type Maker,
  onLink,
  type Rig,
  rule,
} from './fault';
import { LARGE_BYTES } from './traffic';

function lossyCable(cause: Cause, match: (dice: Dice) => string): Maker {
  return (rig, dice) => {
    const end = busyEnd(rig, dice);
    // It loses marked and unmarked alike, or marking would rightly be suspended.
    const drop = inCable(
      rig,
      end,
      `ip6 daddr ${HOST_RANGE} ${match(dice)} jump { ${MARKED} counter; drop; }`,
    );
    return {
      ...cableOf(end),
      cause,
      isAtPlace: onLink(end),
      // It takes a few lost packets to tell that only large ones are.
      causes: (finding) => finding.cause === 'link-loss' && onLink(end)(finding),
      begin: drop.add,
      end: drop.remove,
      finish: drop.counted,
    };
  };
}

/** While BGP withdraws a route, a spine really has none for what is still sent to it. */
const isOfRerouting = (spine: string) => (finding: Finding) =>
  finding.cause === 'rerouted' || (finding.cause === 'no-route' && atNode(spine)(finding));
const spineOf = ({ node, far }: End): string => (SPINES.includes(node) ? node : far.node);

const linkDown: Maker = (rig, dice) => {
  const end = busyEnd(rig, dice);
  const set = (state: string): void =>
    void rig.fabric.lab.run(
      WIRE,
      'ip -batch -',
      [end, end.far].map(({ socket }) => `link set ${socket} ${state}`).join('\n'),
    );
  return {
    ...cableOf(end),
    comesAlone: true,
    cause: 'link-down',
    isAtPlace: (finding) => onLink(end)(finding) || onLink(end.far)(finding),
    // Packets that began to wait for a neighbour while it was down are given up on later.
    causes: (finding) =>
      isOfRerouting(spineOf(end))(finding) ||
      (finding.cause === 'neighbour' && [end, end.far].some(({ node, port }) => atPort(node, port)(finding))),
    begin: () => set('down'),
    end: async () => {
      set('up');
      await rig.fabric.converged();
    },
  };
};

const reroute: Maker = (rig, dice) => {
  const end = dice.pick([...rig.busy.keys()].filter(({ node }) => !SPINES.includes(node)));
  return {
    ...cableOf(end),
    comesAlone: true,
    cause: 'rerouted',
    isAtPlace: atPort(end.node, end.port),
    causes: isOfRerouting(end.far.node),
    begin: () => rig.fabric.birdc(end.node, `disable ${end.port}`),
    end: async () => {
      rig.fabric.birdc(end.node, `enable ${end.port}`);
      await rig.fabric.converged();
    },
  };
};

/** Its agent dies, and it forwards nothing any more, while BGP notices nothing. */
const deadRouter: Maker = (rig, dice) => {
  const spine = dice.pick(SPINES);
  const drops = endsOf(spine).map(({ far }) =>
    inCable(rig, far, `${MARKED} counter; ip6 daddr ${HOST_RANGE} drop`),
  );
  return {
    where: spine,
    nodes: [spine],
    comesAlone: true,
    cause: 'node-silent',
    isAtPlace: atNode(spine),
    begin: () => {
      for (const drop of drops) drop.add();
      // The agent first exports what it holds, which no counter would know of.
      rig.fabric.lab.run(spine, 'sleep 0.2');
      rig.telemetry.killAgent(spine);
    },
    end: async () => {
      for (const drop of drops) drop.remove();
      await rig.telemetry.startAgent(spine);
    },
    finish: () => drops.reduce((sum, drop) => sum + drop.counted(), 0),
  };
};

/** A spine and its way to a host's spare address. */
function spineOnWay(rig: Rig, dice: Dice): { end: End; host: string } {
  const end = dice.pick([...rig.busy.keys()].filter(({ node }) => SPINES.includes(node)));
  return { end, host: HOSTS.find((host) => leafOf(host) === end.far.node) as string };
}

const blackhole: Maker = (rig, dice) => {
  const { end, host } = spineOnWay(rig, dice);
  const route = `${dice.pick(['blackhole', 'unreachable'])} ${spareAddress(host)}`;
  const seen = rule(rig, end.node, 'ip6', 'prerouting', `ip6 daddr ${spareAddress(host)} counter`);
  const change = (verb: string): string => rig.fabric.lab.run(end.node, `ip -6 route ${verb} ${route}`);
  return {
    where: `${end.node}, ${route}`,
    nodes: [end.node, host],
    cause: 'no-route',
    isAtPlace: atNode(end.node),
    begin: () => void [seen.add(), change('add')],
    end: () => void [change('del'), seen.remove()],
    finish: seen.counted,
  };
};

/** The last leaf sends a host's packets back up. */
const loop: Maker = (rig, dice) => {
  const { end, host } = spineOnWay(rig, dice);
  const { lab } = rig.fabric;
  const nodes = [end.node, end.far.node];
  const expired = (): number =>
    nodes.reduce(
      (sum, node) => sum + Number(/Ip6InHdrErrors\s+(\d+)/.exec(lab.run(node, 'cat /proc/net/snmp6'))?.[1]),
      0,
    );
  const change = (verb: string): string =>
    lab.run(end.far.node, `ip -6 route ${verb} ${spareAddress(host)} via ${end.address}`);
  let before = 0;
  return {
    where: nodes.join(' and '),
    nodes: [...nodes, host],
    comesAlone: true,
    cause: 'loop',
    isAtPlace: (finding) => `${finding.nodes}` === `${nodes.map(idOf).sort()}`,
    begin: () => {
      before = expired();
      change('add');
    },
    end: () => void change('del'),
    finish: () => expired() - before,
  };
};

/** At the first router, a spine, the last router or the host. */
const firewall: Maker = (rig, dice) => {
  const node = dice.pick(NODES);
  const host = node === NODE_HOST ? node : dice.pick(HOSTS);
  const match = `ip6 daddr ${spareAddress(host)} numgen inc mod ${dice.pick([1, 2, 5])} 0`;
  const drop = rule(rig, node, 'ip6', node === NODE_HOST ? 'input' : 'forward', `${match} counter drop`);
  return {
    where: `${node}, towards ${host}`,
    nodes: [node, host],
    cause: 'firewall',
    isAtPlace: atNode(node),
    begin: drop.add,
    end: drop.remove,
    finish: drop.counted,
  };
};

/** What a leaf sends to its host's spare address, and the host never takes in. */
function undelivered(rig: Rig, host: string) {
  const sent = rule(rig, leafOf(host), 'ip6', 'forward', `ip6 daddr ${spareAddress(host)} counter`);
  const received = (): number => rig.traffic.received.get(host) ?? 0;
  let before = 0;
  return {
    begin: (): void => {
      sent.add();
      before = received();
    },
    finish: (): number => {
      sent.remove();
      return sent.counted() - (received() - before);
    },
  };
}

const deafNeighbour: Maker = (rig, dice) => {
  const host = dice.pick(HOSTS);
  const { lab } = rig.fabric;
  const address = `${spareAddress(host)}/64 dev eth0`;
  const missing = undelivered(rig, host);
  return {
    where: `${leafOf(host)}, towards ${host}`,
    nodes: [leafOf(host), host],
    cause: 'neighbour',
    isAtPlace: atPort(leafOf(host), 'eth0'),
    begin: () => {
      missing.begin();
      lab.run(host, `ip address del ${address}`);
      lab.run(leafOf(host), `ip -6 neigh flush to ${spareAddress(host)}`);
    },
    end: () => void lab.run(host, `ip address add ${address} nodad preferred_lft 0`),
    // What is still waiting when the host answers has really been slow.
    causes: ({ cause, nodes }) => cause === 'slow' && `${nodes}` === `${[leafOf(host), host].map(idOf)}`,
    finish: missing.finish,
  };
};

const closedPort: Maker = (rig) => {
  const missing = undelivered(rig, NODE_HOST);
  return {
    where: NODE_HOST,
    nodes: [NODE_HOST, leafOf(NODE_HOST)],
    cause: 'socket',
    isAtPlace: atNode(NODE_HOST),
    begin: () => void [missing.begin(), rig.traffic.closeSpare(NODE_HOST)],
    end: () => rig.traffic.openSpare(NODE_HOST),
    finish: missing.finish,
  };
};

/** It is opened wide before it is removed, since removing a queue drops what it holds. */
function shaper({ fabric: { lab } }: Rig, node: string, port: string, bytesASecond: number, limit: number) {
  const set = (verb: string, rate: number): void =>
    void lab.run(
      node,
      `tc qdisc ${verb} dev ${port} root tbf rate ${Math.round(rate)}bps burst 4000 limit ${limit}`,
    );
  return {
    begin: (): void => set('add', bytesASecond),
    end: (): void => set('change', 1e9),
    finish: (): number => {
      const [{ drops }] = JSON.parse(lab.run(node, `tc -s -j qdisc show dev ${port} root`));
      lab.run(node, `tc qdisc del dev ${port} root`);
      return drops;
    },
  };
}

/** On a cable, or from the last router to its host. */
const fullQueue: Maker = (rig, dice) => {
  const end = busyEnd(rig, dice);
  const toHost = !SPINES.includes(end.node) && dice.chance(0.5);
  const port = toHost ? 'eth0' : end.port;
  const farId = toHost ? idOf(NODE_HOST) : idOf(end.far.node);
  return {
    where: `${end.node} ${port}`,
    nodes: [end.node, end.far.node, ...HOSTS],
    cause: 'queue',
    isAtPlace: atPort(end.node, port),
    causes: (finding) =>
      finding.cause === 'slow' && hasPort(finding, end.node, port) && finding.nodes[1] === farId,
    ...shaper(rig, end.node, port, (rig.busy.get(end) ?? 0) / 2, 4000),
  };
};

const slowLink: Maker = (rig, dice) => {
  const end = busyEnd(rig, dice);
  const { finish, ...shaping } = shaper(rig, end.node, end.port, 0.8 * (rig.busy.get(end) ?? 0), 1 << 24);
  return {
    ...cableOf(end),
    nodes: [end.node, end.far.node, ...HOSTS],
    cause: 'slow',
    isAtPlace: onLink(end),
    ...shaping,
    finish: () => void finish(),
  };
};

const clockStep: Maker = ({ telemetry }, dice) => {
  const node = dice.pick(NODES);
  const step = dice.pick([-1e6, 1e6]) * dice.between(30, 50);
  const set = (stepNs: number) => (): void => void Object.assign(telemetry.clocks[node], { stepNs });
  return {
    where: `${node}, ${step / 1e6} ms`,
    nodes: [node],
    cause: 'clock',
    isAtPlace: atNode(node),
    begin: set(step),
    end: set(0),
  };
};

export const FAULTS: Record<string, Maker> = {
  'lossy cable': lossyCable('link-loss', (dice) => `numgen inc mod ${dice.pick([1, 3, 10, 30])} 0`),
  'large packets': lossyCable('large-packets', () => `meta length > ${LARGE_BYTES}`),
  'link down': linkDown,
  'dead router': deadRouter,
  reroute,
  blackhole,
  loop,
  firewall,
  'deaf neighbour': deafNeighbour,
  'closed port': closedPort,
  'full queue': fullQueue,
  'slow link': slowLink,
  'clock step': clockStep,
};
