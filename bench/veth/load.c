// Sends slices of packets to several rigs by turns, and prints the CPU time that each router took for each.
//
//   load CPU SLICES RIG...
//
// A rig is NETNS,THREAD,SENT,EVERY,FLOWS,DESTINATIONS,PLAIN,MARKED. THREAD is its router's NAPI thread, and
// SENT the number of the first packet. One packet in EVERY is the frame MARKED and the others PLAIN. A frame
// is IP,UDP,HEX: the offsets of the user's two headers, and its bytes. Each flow's numbers are added to its
// fields.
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
enum { DEX_TYPE = 14 + 47, DEX_SEQUENCE = 14 + 60, HEADERS = 14 + 112, PORTS = 16384 };

struct frame {
  unsigned char bytes[MAX_FRAME];
  size_t length, ip, udp;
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

static void read_frame(struct frame *frame, char **text) {
  frame->ip = atol(next_field(text));
  frame->udp = atol(next_field(text));
  if (frame->ip + 20 > frame->udp || frame->udp + 8 > HEADERS) errx(2, "a frame's offsets are out of range");
  const char *hex = next_field(text);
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
  rig->sent = atol(next_field(&text));
  rig->every = atol(next_field(&text));
  rig->flows = atol(next_field(&text));
  rig->destinations = atol(next_field(&text));
  read_frame(&rig->plain, &text);
  read_frame(&rig->marked, &text);
}

static unsigned long long cpu_time(const struct rig *rig) {
  char text[64] = {};
  check(pread(rig->schedstat, text, sizeof(text) - 1, 0), "pread");
  return strtoull(text, NULL, 10);
}

static void put_word(unsigned char *at, unsigned long value) {
  memcpy(at, &(uint32_t){htonl(value)}, 4);
}

// In one's complement, as checksums are.
static void add_to(unsigned char *field, unsigned value) {
  unsigned sum = (field[0] << 8 | field[1]) + value;
  sum += sum >> 16;
  field[0] = sum >> 8;
  field[1] = sum;
}

// The flow's own source address and port, and its destination.
static void number_flow(unsigned char *ip, unsigned char *udp, unsigned long flow, unsigned destination) {
  int is_ipv4 = ip[0] >> 4 == 4;
  unsigned char *source = ip + (is_ipv4 ? 12 : 20), *fields[] = {source, source + 2, ip + 30, udp};
  unsigned values[] = {flow >> 16, flow & 0xffff, destination, flow % PORTS};
  if (is_ipv4) {
    // Each /24 of IPv4 has a part in both halves of the address.
    fields[2] = ip + 18;
    values[2] = (destination & 0xff) << 8;
    add_to(ip + 16, destination >> 8);
    add_to(ip + 10, 0xffff - (destination >> 8));
    add_to(udp + 6, 0xffff - (destination >> 8));
  }
  for (int index = 0; index < 4; index++) {
    add_to(fields[index], values[index]);
    add_to(udp + 6, 0xffff - values[index]);
    if (is_ipv4 && fields[index] != udp) add_to(ip + 10, 0xffff - values[index]);
  }
}

static unsigned long scramble(unsigned long value) {
  value *= 0x9e3779b97f4a7c15;
  return (value ^ value >> 32) * 0x9e3779b97f4a7c15 >> 32;
}

// Only the headers differ from packet to packet, so all share one copy of the rest.
static void send_burst(struct rig *rig) {
  static unsigned char headers[BURST][HEADERS];
  static struct iovec parts[BURST][2];
  static struct mmsghdr messages[BURST];
  for (int index = 0; index < BURST; index++, rig->sent++) {
    struct frame *frame = rig->every && rig->sent % rig->every == 0 ? &rig->marked : &rig->plain;
    size_t length = frame->length < HEADERS ? frame->length : HEADERS;
    memcpy(headers[index], frame->bytes, length);
    if (rig->flows > 1) {
      // A prime stride visits every flow, in no order that a cache could follow. Each round starts one
      // further, or a sample of one packet in a hundred would always take the same flows.
      unsigned long flow = (rig->sent + rig->sent / rig->flows) * 7919 % rig->flows;
      number_flow(headers[index] + frame->ip, headers[index] + frame->udp, flow,
                  rig->flows > rig->destinations ? scramble(flow) % rig->destinations : flow);
    }
    if (frame == &rig->marked && frame->bytes[DEX_TYPE] == 4 && frame->bytes[DEX_TYPE + 4] == 0xc0)
      put_word(headers[index] + DEX_SEQUENCE, rig->sequence++);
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

  int order[MAX_RIGS] = {};
  for (int slice = atoi(words[2]); slice > 0; slice--) {
    // In a new order each time, since a router is quicker after one that has run the same code.
    for (int index = 0; index < rig_count; index++) {
      int other = random() % (index + 1);
      order[index] = order[other];
      order[other] = index;
    }
    unsigned long long times[MAX_RIGS];
    for (int turn = 0; turn < rig_count; turn++) {
      struct rig *rig = &rigs[order[turn]];
      unsigned long long before = cpu_time(rig);
      for (int burst = 0; burst < BURSTS_IN_SLICE; burst++) send_burst(rig);
      times[order[turn]] = cpu_time(rig) - before;
    }
    for (int index = 0; index < rig_count; index++)
      printf("%llu%c", times[index], index + 1 < rig_count ? ' ' : '\n');
    // Leaves the core to others for a moment, or the kernel would throttle us in the middle of a burst.
    if (rig_count > 1) usleep(1000);
  }
  return 0;
}
