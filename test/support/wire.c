// Sends what Node's sockets cannot.
//
//   wire frames IFACE                  each line of standard input is one frame in hex
//   wire gso ADDRESS PORT SIZE COUNT   COUNT datagrams of SIZE bytes as one UDP GSO aggregate
//   wire gso-df ...                    the same, for IPv4 that may not be fragmented
//   wire tun NAME NAME                 joins two TUN devices, until standard input ends
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <linux/if_packet.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netinet/udp.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

static unsigned char bytes[65536];

static long check(long result, const char *call) {
  if (result < 0) err(1, "%s", call);
  return result;
}

static void send_frames(const char *interface) {
  int sender = check(socket(AF_PACKET, SOCK_RAW, 0), "socket");
  struct sockaddr_ll to = {.sll_family = AF_PACKET, .sll_ifindex = if_nametoindex(interface)};
  char *line = NULL;
  for (size_t room = 0; getline(&line, &room, stdin) > 0;) {
    size_t length = 0;
    while (length < sizeof(bytes) && sscanf(line + 2 * length, "%2hhx", &bytes[length]) == 1) length++;
    check(sendto(sender, bytes, length, 0, (void *)&to, sizeof(to)), "sendto");
  }
}

static void send_aggregate(const char *address, int port, int size, int count, int discovery) {
  int sender = check(socket(AF_INET6, SOCK_DGRAM, 0), "socket");
  struct sockaddr_in6 to = {.sin6_family = AF_INET6, .sin6_port = htons(port)};
  if (!inet_pton(AF_INET6, address, &to.sin6_addr) || size * count > (int)sizeof(bytes))
    errx(2, "bad arguments");
  for (int index = 0; index < count; index++) memset(bytes + index * size, index, size);
  check(setsockopt(sender, SOL_UDP, UDP_SEGMENT, &size, sizeof(size)), "setsockopt");
  check(setsockopt(sender, IPPROTO_IP, IP_MTU_DISCOVER, &discovery, sizeof(discovery)), "setsockopt");
  check(sendto(sender, bytes, size * count, 0, (void *)&to, sizeof(to)), "sendto");
}

static int open_tun(const char *name) {
  struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI};
  snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
  int tun = check(open("/dev/net/tun", O_RDWR), "open");
  check(ioctl(tun, TUNSETIFF, &request), "TUNSETIFF");
  return tun;
}

static void join_tuns(const char *first, const char *second) {
  struct pollfd ends[] = {
      {open_tun(first), POLLIN, 0}, {open_tun(second), POLLIN, 0}, {STDIN_FILENO, POLLIN, 0}};
  puts("ready");
  fflush(stdout);
  while (check(poll(ends, 3, -1), "poll") && !ends[2].revents) {
    for (int end = 0; end < 2; end++) {
      long length = ends[end].revents & POLLIN ? read(ends[end].fd, bytes, sizeof(bytes)) : 0;
      // The other end refuses while it is down, as a link would.
      if (length > 0 && write(ends[1 - end].fd, bytes, length) < 0) continue;
    }
  }
}

int main(int count, char **words) {
  if (count == 3 && !strcmp(words[1], "frames")) {
    send_frames(words[2]);
  } else if (count == 6 && !strcmp(words[1], "gso")) {
    send_aggregate(words[2], atoi(words[3]), atoi(words[4]), atoi(words[5]), IP_PMTUDISC_WANT);
  } else if (count == 6 && !strcmp(words[1], "gso-df")) {
    send_aggregate(words[2], atoi(words[3]), atoi(words[4]), atoi(words[5]), IP_PMTUDISC_DO);
  } else if (count == 4 && !strcmp(words[1], "tun")) {
    join_tuns(words[2], words[3]);
  } else {
    errx(2, "see the top of wire.c for the usage");
  }
  return 0;
}
