import { addon, type Descriptor } from '../node/kernel/addon';
import { NETLINK_ROUTE } from '../node/kernel/netlink';
import { tcxPrograms } from '../node/kernel/tcx';
import type { IoamNode } from '../node/node';
import { withPin } from '../node/state/bpffs';
import type { Survey } from '../node/status';

/** RTMGRP_LINK and RTMGRP_TC. */
const DEVICES_AND_FILTERS = 1 | 8;
/** For what leaves no sign, such as a pin that was removed by hand. */
const MOST_REUSES = 30;

function needsMending({ status }: Survey): boolean {
  return status.interfaces.some(
    ({ state, programsAhead }) => state === 'detached' || programsAhead?.some(({ passable }) => passable),
  );
}

/** Surveys the node only after a sign of change, since a survey a second would be most of an idle agent's work. */
export class Surveyor {
  private notices?: Descriptor;
  private last?: { survey: Survey; signs: string; reuses: number };

  constructor(private readonly node: IoamNode) {}

  /** The same object for as long as nothing changes. */
  async survey(): Promise<Survey> {
    const { last } = this;
    this.last = undefined;
    this.notices ??= this.node.netns.run(() => addon().subscribe(NETLINK_ROUTE, DEVICES_AND_FILTERS));
    const isNotified = addon().discardNotices(this.notices);
    const signs = last ? this.signsOf(last.survey) : '';
    const holds =
      last?.signs === signs && !isNotified && last.reuses < MOST_REUSES && !needsMending(last.survey);
    this.last = holds
      ? { ...last, reuses: last.reuses + 1 }
      : { survey: await this.node.survey(), signs, reuses: 0 };
    return this.last.survey;
  }

  close(): void {
    this.notices?.close();
  }

  /** What can change without a notice from the kernel. */
  private signsOf({ status, devices }: Survey): string {
    const { store, netns } = this.node;
    const hooks = new Map(status.interfaces.map(({ name, hook }) => [name, hook]));
    const programs = devices
      .filter(({ name }) => hooks.has(name))
      .map(({ name, ifindex }) => [
        tcxPrograms(netns, ifindex, 'ingress'),
        tcxPrograms(netns, ifindex, 'egress'),
        hooks.get(name) !== 'tc' && withPin(`${store.directory}/links/${ifindex}-xdp`, addon().linkInfo),
      ]);
    return JSON.stringify([store.revision(), netns.label(), programs]);
  }
}
