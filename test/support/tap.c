// tap tun|tap NAME REQUESTS REPLIES: makes a TUN or TAP device, and passes single frames through its tc
// hooks.
//
// REQUESTS and REPLIES are pipes, so that a test can wait for an answer without an event loop. A frame goes
// over them as its length, a virtio header and its bytes. A request is a letter and then:
//
//   i FRAME   the device receives it; the reply is what the ingress hook hands to IP
//   4 FRAME   it is sent on the device as IPv4; the reply is what leaves
//   6 FRAME   likewise, as IPv6
//   l         the reply is what has left since the last time
//
// A reply is any number of frames and then a length of 0. The first has one byte: whether the kernel takes
// UDP aggregates, as it does from Linux 6.2.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <stdint.h>
#include <stdio.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { UDP_AGGREGATES = 0x20 | 0x40 };

static unsigned char bytes[1 << 17];
static FILE *requests, *replies;

static long check(long result, const char *call) {
  if (result < 0) err(1, "%s", call);
  return result;
}

static uint32_t take_frame(void) {
  uint32_t length;
  if (!fread(&length, sizeof(length), 1, requests) || length > sizeof(bytes) ||
      !fread(bytes, length, 1, requests)) {
    errx(2, "bad request");
  }
  return length;
}

static void give_frame(uint32_t length) {
  fwrite(&length, sizeof(length), 1, replies);
  fwrite(bytes, length, 1, replies);
  if (length == 0) fflush(replies);
}

static void give_all(int source) {
  for (long length; (length = read(source, bytes, sizeof(bytes))) > 0;) give_frame(length);
}

static int make_device(const char *mode, const char *name) {
  struct ifreq request = {.ifr_flags = (strcmp(mode, "tap") ? IFF_TUN : IFF_TAP) | IFF_NO_PI | IFF_VNET_HDR};
  snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
  int device = check(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "open");
  check(ioctl(device, TUNSETIFF, &request), "TUNSETIFF");
  return device;
}

// Bound to a protocol, a socket hears frames after the ingress hook and not before it.
static int open_socket(const char *name, int protocol) {
  struct sockaddr_ll at = {AF_PACKET, htons(protocol), .sll_ifindex = if_nametoindex(name)};
  int one = 1, inside = check(socket(AF_PACKET, SOCK_RAW | SOCK_NONBLOCK, 0), "socket");
  check(setsockopt(inside, SOL_PACKET, PACKET_VNET_HDR, &one, sizeof(one)), "setsockopt");
  check(bind(inside, (void *)&at, sizeof(at)), "bind");
  return inside;
}

int main(int count, char **words) {
  if (count != 5) errx(2, "see the top of tap.c for the usage");
  requests = fopen(words[3], "r");
  replies = fopen(words[4], "w");
  if (!requests || !replies) err(1, "fopen");
  int device = make_device(words[1], words[2]), ipv4 = -1, ipv6 = -1;
  bytes[0] = ioctl(device, TUNSETOFFLOAD, TUN_F_CSUM | UDP_AGGREGATES) == 0;
  // Without offloads the kernel cuts aggregates and finishes their checksums, as a network card would.
  check(ioctl(device, TUNSETOFFLOAD, 0), "TUNSETOFFLOAD");
  give_frame(1);
  give_frame(0);

  for (int letter; (letter = fgetc(requests)) != EOF;) {
    // Not before now: while the device is down, a socket cannot be bound to it.
    if (ipv4 < 0) ipv4 = open_socket(words[2], ETH_P_IP);
    if (ipv6 < 0) ipv6 = open_socket(words[2], ETH_P_IPV6);
    if (letter == 'i') {
      check(write(device, bytes, take_frame()), "write");
      give_all(ipv4);
      give_all(ipv6);
    } else {
      // ENOBUFS says that the egress hook dropped the frame.
      if (letter != 'l' && write(letter == '4' ? ipv4 : ipv6, bytes, take_frame()) < 0 && errno != ENOBUFS)
        err(1, "write");
      give_all(device);
    }
    give_frame(0);
  }
  return 0;
}
