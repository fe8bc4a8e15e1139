/** The kernel's number and the Ethernet type of each version of IP. */
export const FAMILIES = {
  ipv4: { number: 2, ethertype: 0x0800 },
  ipv6: { number: 10, ethertype: 0x86dd },
} as const;

export type Family = keyof typeof FAMILIES;
