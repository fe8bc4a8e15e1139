// endpoints PATIENCE_MS: the hosts' sockets and the cables of a whole network. As one thread on one CPU, it
// sends in order, and can tell when no packet is under way.
//
// Each line of standard input is a command. NETNS is a path, and the first host is the one that sends.
//
//   cpus                                      prints "cpus OWN OTHER"; RPS may steer to these two
//   cable NETNS DEVICE NETNS DEVICE           makes two TAP devices, and copies frames between them
//   member NETNS                              `settle` watches its devices
//   host NETNS NAME PORT                      listens for UDP, TCP and ICMP, and sees every packet
//   udp SPORT ADDRESS PORT HEADER GSO HEX     with GSO above 0, a train of that size
//   icmp ADDRESS HEADER HEX                   a message with its header
//   tcp SPORT ADDRESS PORT BYTES TURNS        in each turn, BYTES go there and then as many back
//   settle                                    prints "settled" once no packet is under way
//
// HEADER is three words: the hop limit, the MTU to fragment at or 0, and IPv4's options in hex or "-". IPv4
// fragments at its link's MTU whatever is asked, and has Don't Fragment with an MTU of 0.
//
// Meanwhile it prints what the hosts get:
//
//   udp|icmp HOST SOURCE HOPS CLASS HEX
//   in|out HOST HEX                           the start of a packet
//   tcp HOST|- OUTCOME
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <ctype.h>
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/if_ether.h>
#include <linux/if_packet.h>
#include <linux/if_tun.h>
#include <net/if.h>
#include <netinet/tcp.h>
#include <netinet/udp.h>
#include <poll.h>
#include <sched.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

enum { MAX_SOURCES = 64, MAX_MEMBERS = 32, MAX_WORDS = 8, SNAP_LENGTH = 80, BUFFER_BYTES = 1 << 24 };
// Assured forwarding, and able to take congestion marks.
enum { TRAFFIC_CLASS = 0x2a };

enum kind { CABLE, UDP, ICMP, ICMPV6, SNIFFER, LISTENER };

union address {
  struct sockaddr any;
  struct sockaddr_in ipv4;
  struct sockaddr_in6 ipv6;
};

static struct source {
  enum kind kind;
  int far_end;
  char host[16];
} sources[MAX_SOURCES];
// With room for the two ends of a connection.
static struct pollfd polled[MAX_SOURCES + 2];
static int source_count, members[MAX_MEMBERS], member_count;
static int sender_netns = -1, loopback, cpus[2], patience_ms;
static struct {
  int socket;
  const char *host;
} accepted = {-1, "-"};
static unsigned char bytes[1 << 16];

static long check(long result, const char *call) {
  if (result < 0) err(1, "%s", call);
  return result;
}

static void set_option(int socket, int level, int name, int value) {
  check(setsockopt(socket, level, name, &value, sizeof(value)), "setsockopt");
}

static void enter(const char *path) {
  int netns = check(open(path, O_RDONLY), path);
  check(setns(netns, CLONE_NEWNET), "setns");
  close(netns);
}

static void move_to(int cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  check(sched_setaffinity(0, sizeof(set), &set), "sched_setaffinity");
}

static void choose_cpus(void) {
  cpu_set_t allowed;
  check(sched_getaffinity(0, sizeof(allowed), &allowed), "sched_getaffinity");
  cpus[0] = cpus[1] = sched_getcpu();
  for (int cpu = 0; cpu < CPU_SETSIZE && cpus[1] == cpus[0]; cpu++)
    if (CPU_ISSET(cpu, &allowed)) cpus[1] = cpu;
  move_to(cpus[0]);
}

static bool is_ipv4(const union address *address) {
  return address->any.sa_family == AF_INET;
}

static void *bytes_of(union address *address) {
  return is_ipv4(address) ? (void *)&address->ipv4.sin_addr : &address->ipv6.sin6_addr;
}

// Both families have their port in the same place.
static union address address_of(const char *text, int port) {
  union address address = {.ipv6 = {strchr(text, ':') ? AF_INET6 : AF_INET, htons(port)}};
  if (!inet_pton(address.any.sa_family, text, bytes_of(&address))) errx(2, "bad address %s", text);
  return address;
}

// One of IPv6 hears IPv4 too, unless it is raw.
static int bound_socket(int family, int type, int protocol, int port) {
  int made = check(socket(family, type | SOCK_NONBLOCK, protocol), "socket");
  union address any = address_of(family == AF_INET ? "0.0.0.0" : "::", port);
  if (port) check(bind(made, (void *)&any, sizeof(any)), "bind");
  return made;
}

static void add_source(int descriptor, enum kind kind, const char *host, int far_end) {
  if (source_count == MAX_SOURCES) errx(2, "too many hosts and cables");
  if (kind != CABLE && kind != LISTENER) set_option(descriptor, SOL_SOCKET, SO_RCVBUFFORCE, BUFFER_BYTES);
  if (kind == UDP || kind == ICMP) {
    set_option(descriptor, SOL_IP, IP_RECVTTL, 1);
    set_option(descriptor, SOL_IP, IP_RECVTOS, 1);
  }
  if (kind == UDP || kind == ICMPV6) {
    set_option(descriptor, SOL_IPV6, IPV6_RECVHOPLIMIT, 1);
    set_option(descriptor, SOL_IPV6, IPV6_RECVTCLASS, 1);
  }
  sources[source_count] = (struct source){.kind = kind, .far_end = far_end};
  snprintf(sources[source_count].host, sizeof(sources->host), "%s", host);
  polled[source_count++] = (struct pollfd){.fd = descriptor, .events = POLLIN};
}

// Without offloads, so the kernel cuts aggregates and finishes checksums, and only the bytes get across.
static int make_tap(const char *netns, const char *name) {
  struct ifreq request = {.ifr_flags = IFF_TAP | IFF_NO_PI};
  snprintf(request.ifr_name, sizeof(request.ifr_name), "%s", name);
  enter(netns);
  int tap = check(open("/dev/net/tun", O_RDWR | O_NONBLOCK), "open");
  check(ioctl(tap, TUNSETIFF, &request), "TUNSETIFF");
  return tap;
}

static void add_cable(char **words) {
  int first = make_tap(words[0], words[1]), second = make_tap(words[2], words[3]);
  add_source(first, CABLE, "", second);
  add_source(second, CABLE, "", first);
}

static void add_member(const char *netns) {
  if (member_count == MAX_MEMBERS) errx(2, "too many members");
  enter(netns);
  members[member_count++] = check(open("/proc/thread-self/net/dev", O_RDONLY), "open");
}

static void add_host(const char *netns, const char *name, int port) {
  enter(netns);
  int listener = bound_socket(AF_INET6, SOCK_STREAM, 0, port);
  check(listen(listener, 8), "listen");
  add_source(listener, LISTENER, name, -1);
  add_source(bound_socket(AF_INET6, SOCK_DGRAM, 0, port), UDP, name, -1);
  add_source(bound_socket(AF_INET, SOCK_RAW, IPPROTO_ICMP, 0), ICMP, name, -1);
  add_source(bound_socket(AF_INET6, SOCK_RAW, IPPROTO_ICMPV6, 0), ICMPV6, name, -1);
  add_source(check(socket(AF_PACKET, SOCK_DGRAM | SOCK_NONBLOCK, htons(ETH_P_ALL)), "socket"), SNIFFER, name,
             -1);
  if (sender_netns >= 0) return;
  sender_netns = check(open(netns, O_RDONLY), netns);
  union address self = address_of("::1", port + 1);
  loopback = check(socket(AF_INET6, SOCK_DGRAM, 0), "socket");
  check(bind(loopback, (void *)&self, sizeof(self)), "bind");
  check(connect(loopback, (void *)&self, sizeof(self)), "connect");
}

static void print_bytes(long start, long length) {
  for (long index = start; index < length; index++) {
    putchar_unlocked("0123456789abcdef"[bytes[index] >> 4]);
    putchar_unlocked("0123456789abcdef"[bytes[index] & 15]);
  }
  putchar('\n');
}

static int number_in(struct cmsghdr *item) {
  return item->cmsg_len == CMSG_LEN(1) ? *CMSG_DATA(item) : *(int *)CMSG_DATA(item);
}

static bool print_message(int socket, const struct source *source) {
  union address from;
  struct cmsghdr control[8];
  struct iovec data = {bytes, sizeof(bytes)};
  struct msghdr message = {&from, sizeof(from), &data, 1, control, sizeof(control), 0};
  long length = recvmsg(socket, &message, 0);
  if (length < 0) return false;
  int hops = -1, class = -1;
  for (struct cmsghdr *item = CMSG_FIRSTHDR(&message); item; item = CMSG_NXTHDR(&message, item))
    *(item->cmsg_type == IPV6_HOPLIMIT || item->cmsg_type == IP_TTL ? &hops : &class) = number_in(item);
  char text[INET6_ADDRSTRLEN];
  printf("%s %s %s %d %d ", source->kind == UDP ? "udp" : "icmp", source->host,
         inet_ntop(from.any.sa_family, bytes_of(&from), text, sizeof(text)), hops, class);
  // A raw socket of IPv4 gives the header too.
  print_bytes(source->kind == ICMP ? 4 * (bytes[0] & 15) : 0, length);
  return true;
}

static bool print_packet(int socket, const struct source *source) {
  struct sockaddr_ll from;
  socklen_t size = sizeof(from);
  long length = recvfrom(socket, bytes, SNAP_LENGTH, 0, (void *)&from, &size);
  if (length < 0) return false;
  if (from.sll_ifindex == 1 || from.sll_pkttype == PACKET_MULTICAST) return true;
  printf("%s %s ", from.sll_pkttype == PACKET_OUTGOING ? "out" : "in", source->host);
  print_bytes(0, length);
  return true;
}

static bool copy_frame(int tap, const struct source *source) {
  long length = read(tap, bytes, sizeof(bytes));
  // EIO: the far end is not up yet.
  if (length > 0 && write(source->far_end, bytes, length) < 0 && errno != EIO) err(1, "write");
  return length > 0;
}

static bool take_connection(int listener, const struct source *source) {
  int connection = accept4(listener, NULL, NULL, SOCK_NONBLOCK);
  if (connection < 0) return false;
  set_option(connection, SOL_TCP, TCP_NODELAY, 1);
  accepted.socket = connection;
  accepted.host = source->host;
  return true;
}

// Waits for the sources and for `others` more descriptors, and empties the sources.
static void serve(int others, int timeout_ms) {
  static bool (*const take[])(int, const struct source *) = {
      [CABLE] = copy_frame,     [UDP] = print_message,    [ICMP] = print_message,
      [ICMPV6] = print_message, [SNIFFER] = print_packet, [LISTENER] = take_connection};
  check(poll(polled, source_count + others, timeout_ms), "poll");
  for (int index = 0; index < source_count; index++)
    while (polled[index].revents && take[sources[index].kind](polled[index].fd, &sources[index])) continue;
}

// A digest of all devices' counters, but for the loopback's.
static unsigned long activity(void) {
  unsigned long digest = 0;
  for (int index = 0; index < member_count; index++) {
    bytes[check(pread(members[index], bytes, sizeof(bytes) - 1, 0), "pread")] = 0;
    for (char *at = strchr(strstr((char *)bytes, "lo:"), '\n'); *at; at++) digest = digest * 131 + *at;
  }
  return digest;
}

// A CPU polls its queues in turn. So once a second datagram has come through one, all have been polled.
static void flush_cpu(int cpu) {
  move_to(cpu);
  for (int round = 0; round < 2; round++) {
    check(send(loopback, bytes, 1, 0), "send");
    check(recv(loopback, bytes, 1, 0), "recv");
  }
}

// Each round moves every waiting packet on, so a round in which no device counts one leaves none waiting.
static void settle(void) {
  for (unsigned long before = 0, now; sender_netns >= 0 && (now = activity()) != before; before = now) {
    flush_cpu(cpus[1]);
    flush_cpu(cpus[0]);
    serve(0, 0);
  }
  serve(0, 0);
  puts("settled");
  fflush(stdout);
}

static int sending_socket(const union address *to, int type, int protocol, int port) {
  check(setns(sender_netns, CLONE_NEWNET), "setns");
  return bound_socket(to->any.sa_family, type, protocol, port);
}

static size_t read_bytes(const char *hex) {
  size_t length = 0;
  for (; length < sizeof(bytes) && isxdigit(hex[2 * length]); length++)
    bytes[length] = strtol((char[]){hex[2 * length], hex[2 * length + 1], 0}, NULL, 16);
  return length;
}

// It ignores what the host has learnt of the path, so that no message depends on those before it.
static void send_message(int sender, const union address *to, char **header, const char *hex) {
  int hops = atoi(header[0]), mtu = atoi(header[1]);
  if (is_ipv4(to)) {
    set_option(sender, SOL_IP, IP_TTL, hops);
    set_option(sender, SOL_IP, IP_MTU_DISCOVER, mtu ? IP_PMTUDISC_OMIT : IP_PMTUDISC_PROBE);
    set_option(sender, SOL_IP, IP_TOS, TRAFFIC_CLASS);
    check(setsockopt(sender, SOL_IP, IP_OPTIONS, bytes, read_bytes(header[2])), "IP_OPTIONS");
  } else {
    set_option(sender, SOL_IPV6, IPV6_UNICAST_HOPS, hops);
    set_option(sender, SOL_IPV6, IPV6_MTU_DISCOVER, IPV6_PMTUDISC_OMIT);
    set_option(sender, SOL_IPV6, IPV6_MTU, mtu);
    set_option(sender, SOL_IPV6, IPV6_TCLASS, TRAFFIC_CLASS);
  }
  check(sendto(sender, bytes, read_bytes(hex), 0, &to->any, sizeof(*to)), "sendto");
  close(sender);
}

static void send_udp(char **words) {
  union address to = address_of(words[1], atoi(words[2]));
  int sender = sending_socket(&to, SOCK_DGRAM, 0, atoi(words[0]));
  set_option(sender, SOL_UDP, UDP_SEGMENT, atoi(words[6]));
  send_message(sender, &to, words + 3, words[7]);
}

static void send_icmp(char **words) {
  union address to = address_of(words[0], 0);
  int sender = sending_socket(&to, SOCK_RAW, is_ipv4(&to) ? IPPROTO_ICMP : IPPROTO_ICMPV6, 0);
  send_message(sender, &to, words + 1, words[4]);
}

static long now_ms(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000 + now.tv_nsec / 1000000;
}

static unsigned char stream_byte(unsigned offset) {
  return offset * 0x9e3779b1 >> 24;
}

// Gives what went wrong, or NULL. A server's socket comes to be only while this waits.
static const char *transfer(const int *from, const int *to, long total, long deadline) {
  for (long sent = 0, received = 0; received < total;) {
    polled[source_count] = (struct pollfd){.fd = *from, .events = sent < total ? POLLOUT : 0};
    polled[source_count + 1] = (struct pollfd){.fd = *to, .events = POLLIN};
    long left_ms = deadline - now_ms();
    if (left_ms <= 0) return "stalled";
    serve(2, left_ms);
    if (polled[source_count].revents) {
      long length = 0;
      for (; length < total - sent && length < (long)sizeof(bytes); length++)
        bytes[length] = stream_byte(sent + length);
      if ((length = send(*from, bytes, length, MSG_NOSIGNAL)) < 0) return strerror(errno);
      sent += length;
    }
    if (polled[source_count + 1].revents) {
      long length = recv(*to, bytes, sizeof(bytes), 0);
      if (length <= 0) return length ? strerror(errno) : "closed early";
      for (long index = 0; index < length; index++)
        if (bytes[index] != stream_byte(received++)) return "damaged";
    }
  }
  return NULL;
}

// With a reset, which leaves no timer to send something during a later command.
static void abort_connection(int socket) {
  if (socket < 0) return;
  check(setsockopt(socket, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)), "linger");
  close(socket);
}

static void converse(char **words) {
  union address to = address_of(words[1], atoi(words[2]));
  int client = sending_socket(&to, SOCK_STREAM, 0, atoi(words[0]));
  set_option(client, SOL_TCP, TCP_NODELAY, 1);
  if (connect(client, (void *)&to, sizeof(to)) < 0 && errno != EINPROGRESS) err(1, "connect");
  const char *failure = NULL;
  long deadline = now_ms() + patience_ms;
  for (int turn = 0; turn < atoi(words[4]) && !failure; turn++) {
    failure = transfer(&client, &accepted.socket, atoi(words[3]), deadline);
    if (!failure) failure = transfer(&accepted.socket, &client, atoi(words[3]), deadline);
  }
  printf("tcp %s %s\n", accepted.host, failure ? failure : "complete");
  abort_connection(client);
  abort_connection(accepted.socket);
  accepted.socket = -1;
  accepted.host = "-";
}

static void obey(char *line) {
  char *words[MAX_WORDS], *command = strtok(line, " \n");
  int count = 0;
  while (count < MAX_WORDS && (words[count] = strtok(NULL, " \n"))) count++;
  if (!strcmp(command, "cpus")) {
    printf("cpus %d %d\n", cpus[0], cpus[1]);
  } else if (count == 4 && !strcmp(command, "cable")) {
    add_cable(words);
  } else if (count == 1 && !strcmp(command, "member")) {
    add_member(words[0]);
  } else if (count == 3 && !strcmp(command, "host")) {
    add_host(words[0], words[1], atoi(words[2]));
  } else if (count == 8 && !strcmp(command, "udp")) {
    send_udp(words);
  } else if (count == 5 && !strcmp(command, "icmp")) {
    send_icmp(words);
  } else if (count == 5 && !strcmp(command, "tcp")) {
    converse(words);
  } else if (!strcmp(command, "settle")) {
    settle();
  } else {
    errx(2, "bad command %s; see the top of endpoints.c", command);
  }
}

int main(int count, char **words) {
  if (count != 2) errx(2, "see the top of endpoints.c for the usage");
  patience_ms = atoi(words[1]);
  choose_cpus();
  char *line = NULL;
  for (size_t room = 0; getline(&line, &room, stdin) > 0;) obey(line);
  return 0;
}
