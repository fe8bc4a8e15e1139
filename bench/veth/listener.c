// Reads the events of mainline Linux's IOAM, as an exporter would.
//
//   listener GROUP blocking|polling
//
// It prints "ready", and on SIGTERM how many events it has read.
#define _GNU_SOURCE
#include <err.h>
#include <linux/netlink.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

enum { BATCH = 64, MESSAGE_BYTES = 1024, BUFFER_BYTES = 1 << 29, TIME_LIMIT_S = 300 };

static volatile sig_atomic_t stopping;

static void stop(int signal) {
  stopping = signal;
}

int main(int count, char **words) {
  if (count != 3) errx(2, "see the top of listener.c for the usage");
  int group = atoi(words[1]), room = BUFFER_BYTES, polling = !strcmp(words[2], "polling");
  int events = socket(AF_NETLINK, SOCK_RAW, NETLINK_GENERIC);
  struct sockaddr_nl self = {.nl_family = AF_NETLINK};
  if (events < 0 || bind(events, (void *)&self, sizeof(self)) ||
      setsockopt(events, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room)) ||
      setsockopt(events, SOL_NETLINK, NETLINK_ADD_MEMBERSHIP, &group, sizeof(group))) {
    err(1, "netlink");
  }
  sigaction(SIGTERM, &(struct sigaction){.sa_handler = stop}, NULL);
  alarm(TIME_LIMIT_S);
  puts("ready");
  fflush(stdout);

  static char bytes[BATCH][MESSAGE_BYTES];
  struct iovec parts[BATCH];
  struct mmsghdr messages[BATCH];
  for (int index = 0; index < BATCH; index++) {
    parts[index] = (struct iovec){bytes[index], MESSAGE_BYTES};
    messages[index].msg_hdr = (struct msghdr){.msg_iov = &parts[index], .msg_iovlen = 1};
  }
  unsigned long total = 0;
  for (;;) {
    int ending = stopping;
    int read = recvmmsg(events, messages, BATCH, polling || ending ? MSG_DONTWAIT : MSG_WAITFORONE, NULL);
    if (read > 0) total += read;
    if (read <= 0 && ending) break;
    if (read <= 0 && polling) usleep(1000);
  }
  printf("%lu\n", total);
  return 0;
}
