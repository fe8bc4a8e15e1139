// Sends slices of packets to several rigs by turns, and prints the CPU time that each router took for each.
//
//   load CPU SLICES RIG...
//
// A rig is NETNS,THREAD,EVERY,FLOWS,DESTINATIONS,PLAIN,MARKED. THREAD is its router's NAPI thread. One packet
// in EVERY is the frame MARKED and the others PLAIN, both in hex. Sources and destinations count up in PLAIN.
#define _GNU_SOURCE
#include <arpa/inet.h>
#include <err.h>
#include <fcntl.h>
#include <linux/if_packet.h>
#include <net/if.h>
#include <sched.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { BURST = 200, BURSTS_IN_SLICE = 10, MAX_FRAME = 2048, MAX_RIGS = 16, TIME_LIMIT_S = 120 };
enum { SOURCE_COUNTER = 14 + 20, DESTINATION_COUNTER = 14 + 32, DEX_TYPE = 14 + 47, DEX_SEQUENCE = 14 + 60 };

struct frame {
  unsigned char bytes[MAX_FRAME];
  size_t length;
};

struct rig {
  int socket, schedstat;
  unsigned long every, flows, destinations, sent, sequence;
  struct frame plain, marked;
};

static long check(long result, const char *call) {
  if (result < 0) err(1, "%s", call);
  return result;
}

// At one real-time priority on one core, the generator and a router take turns only when one yields.
static void share_core(pid_t thread, int cpu) {
  cpu_set_t set;
  CPU_ZERO(&set);
  CPU_SET(cpu, &set);
  check(sched_setaffinity(thread, sizeof(set), &set), "sched_setaffinity");
  check(sched_setscheduler(thread, SCHED_FIFO, &(struct sched_param){.sched_priority = 10}),
        "sched_setscheduler");
}

static char *next_field(char **text) {
  char *field = strsep(text, ",");
  if (!field) errx(2, "a rig lacks a field");
  return field;
}

static void read_frame(struct frame *frame, const char *hex) {
  while (frame->length < MAX_FRAME &&
         sscanf(hex + 2 * frame->length, "%2hhx", &frame->bytes[frame->length]) == 1)
    frame->length++;
}

static void open_rig(struct rig *rig, char *text, int cpu) {
  check(setns(check(open(next_field(&text), O_RDONLY), "open"), CLONE_NEWNET), "setns");
  struct sockaddr_ll device = {.sll_family = AF_PACKET, .sll_ifindex = if_nametoindex("feed-in")};
  if (!device.sll_ifindex) errx(2, "this network namespace is not a rig's generator");
  rig->socket = check(socket(AF_PACKET, SOCK_RAW, 0), "socket");
  check(bind(rig->socket, (void *)&device, sizeof(device)), "bind");

  char path[64];
  pid_t thread = atoi(next_field(&text));
  snprintf(path, sizeof(path), "/proc/%d/schedstat", thread);
  rig->schedstat = check(open(path, O_RDONLY), "open");
  share_core(thread, cpu);
  rig->every = atol(next_field(&text));
  rig->flows = atol(next_field(&text));
  rig->destinations = atol(next_field(&text));
  read_frame(&rig->plain, next_field(&text));
  read_frame(&rig->marked, next_field(&text));
}

static unsigned long long cpu_time(const struct rig *rig) {
  char text[64] = {};
  check(pread(rig->schedstat, text, sizeof(text) - 1, 0), "pread");
  return strtoull(text, NULL, 10);
}

static void put_word(unsigned char *at, unsigned long value) {
  memcpy(at, &(uint32_t){htonl(value)}, 4);
}

// Only the headers differ from packet to packet, so all share one copy of the rest.
static void send_burst(struct rig *rig) {
  enum { HEADERS = 14 + 64 };
  static unsigned char headers[BURST][HEADERS];
  static struct iovec parts[BURST][2];
  static struct mmsghdr messages[BURST];
  for (int index = 0; index < BURST; index++, rig->sent++) {
    struct frame *frame = rig->every && rig->sent % rig->every == 0 ? &rig->marked : &rig->plain;
    size_t length = frame->length < HEADERS ? frame->length : HEADERS;
    memcpy(headers[index], frame->bytes, length);
    if (frame == &rig->plain) {
      // A prime stride visits every value, and in no order that a cache could follow.
      if (rig->flows > 1) put_word(headers[index] + SOURCE_COUNTER, rig->sent * 7919 % rig->flows);
      if (rig->destinations > 1)
        put_word(headers[index] + DESTINATION_COUNTER, rig->sent * 7919 % rig->destinations);
    } else if (frame->bytes[DEX_TYPE] == 4 && frame->bytes[DEX_TYPE + 4] == 0xc0) {
      put_word(headers[index] + DEX_SEQUENCE, rig->sequence++);
    }
    parts[index][0] = (struct iovec){headers[index], length};
    parts[index][1] = (struct iovec){frame->bytes + length, frame->length - length};
    messages[index].msg_hdr = (struct msghdr){.msg_iov = parts[index], .msg_iovlen = 2};
  }
  if (check(sendmmsg(rig->socket, messages, BURST, 0), "sendmmsg") != BURST) errx(1, "a burst was cut short");
  sched_yield();
}

int main(int count, char **words) {
  static struct rig rigs[MAX_RIGS];
  int rig_count = count - 3;
  if (rig_count < 1 || rig_count > MAX_RIGS) errx(2, "see the top of load.c for the usage");
  alarm(TIME_LIMIT_S);
  for (int index = 0; index < rig_count; index++) open_rig(&rigs[index], words[3 + index], atoi(words[1]));
  share_core(0, atoi(words[1]));

  for (int slice = atoi(words[2]); slice > 0; slice--) {
    for (int index = 0; index < rig_count; index++) {
      unsigned long long before = cpu_time(&rigs[index]);
      for (int burst = 0; burst < BURSTS_IN_SLICE; burst++) send_burst(&rigs[index]);
      printf("%llu%c", cpu_time(&rigs[index]) - before, index + 1 < rig_count ? ' ' : '\n');
    }
    // Leaves the core to others for a moment, or the kernel would throttle us in the middle of a burst.
    if (rig_count > 1) usleep(1000);
  }
  return 0;
}
