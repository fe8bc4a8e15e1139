export const MAX_NAMED_INTERFACES = 512;

export interface NamedInterface {
  /** The kernel's number for it. */
  index: number;
  /** Its IOAM ID, if one is set. */
  id: number | null;
  name: string;
  /** Switched on, and with a carrier. */
  up: boolean;
  edge: boolean;
  /** Whether the node's programs are on it. */
  attached: boolean;
}

/** What an agent tells collectors of its node, beside the events. */
export interface Identity {
  name: string;
  /** The IOAM namespaces that it reports in. */
  namespaces: number[];
  /** Its kernel does not tell it of dropped packets. */
  isBlindToDrops: boolean;
  interfaces: NamedInterface[];
}
