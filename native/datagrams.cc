// What node:dgram lacks: many datagrams in one system call. No call waits, since node:dgram has the same
// socket and does the waiting.
#include <netdb.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#include <algorithm>
#include <cstring>
#include <memory>

#include "addon.h"

namespace ioamctl {
namespace {

constexpr size_t kMaxReceived = 64;

// udpSocket(ipVersion) returns one socket twice: as a Descriptor, and as a number that the caller must close.
Napi::Value UdpSocket(const Args &args) {
  Napi::Env env = args.Env();
  int family = UintOf(args[0]) == 6 ? AF_INET6 : AF_INET;
  Napi::Value descriptor =
      NewDescriptor(env, Check(env, "socket", socket(family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)));
  Napi::Object result = Napi::Object::New(env);
  result.Set("descriptor", descriptor);
  result.Set("fd", DuplicateOf(descriptor).Release());
  return result;
}

// bindUdp(socket, address, port) takes the port for this socket alone.
Napi::Value BindUdp(const Args &args) {
  Napi::Env env = args.Env();
  int fd = FdOf(args[0]), off = 0;
  addrinfo hints{}, *found = nullptr;
  hints.ai_flags = AI_NUMERICHOST | AI_NUMERICSERV;
  if (getaddrinfo(TextOf(args[1]).c_str(), std::to_string(UintOf(args[2])).c_str(), &hints, &found))
    throw ToError(env, {EINVAL, "bind", ""});
  std::unique_ptr<addrinfo, void (*)(addrinfo *)> address(found, freeaddrinfo);
  // Node turns this on for every socket that it is handed.
  Check(env, "setsockopt", setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &off, sizeof(off)));
  Check(env, "bind", bind(fd, address->ai_addr, address->ai_addrlen));
  return env.Undefined();
}

// sendDatagrams(socket, bytes, start, end, size) sends all of that range or none, as datagrams of `size`
// bytes and a last one of the rest. It returns false if the socket has no room.
Napi::Value SendDatagrams(const Args &args) {
  Bytes bytes = args[1].As<Bytes>();
  uint32_t start = UintOf(args[2]), end = UintOf(args[3]);
  uint16_t size = UintOf(args[4]);
  if (start > end || end > bytes.Length()) throw Napi::RangeError::New(args.Env(), "outside the buffer");
  iovec data{bytes.Data() + start, end - start};
  msghdr message{};
  message.msg_iov = &data;
  message.msg_iovlen = 1;
  alignas(cmsghdr) char control[CMSG_SPACE(sizeof(size))] = {};
  if (size < data.iov_len) {
    message.msg_control = control;
    message.msg_controllen = sizeof(control);
    cmsghdr *option = CMSG_FIRSTHDR(&message);
    option->cmsg_len = CMSG_LEN(sizeof(size));
    option->cmsg_level = SOL_UDP;
    option->cmsg_type = UDP_SEGMENT;
    memcpy(CMSG_DATA(option), &size, sizeof(size));
  }
  ssize_t sent = sendmsg(FdOf(args[0]), &message, 0);
  if (sent < 0 && errno != EAGAIN) Check(args.Env(), "send", sent);
  return Napi::Boolean::New(args.Env(), sent >= 0);
}

Napi::Object SenderOf(Napi::Env env, const msghdr &message) {
  char address[NI_MAXHOST] = "";
  getnameinfo(static_cast<sockaddr *>(message.msg_name), message.msg_namelen, address, sizeof(address),
              nullptr, 0, NI_NUMERICHOST);
  Napi::Object sender = Napi::Object::New(env);
  sender.Set("address", address);
  // Both families have it in the same place.
  sender.Set("port", ntohs(static_cast<sockaddr_in6 *>(message.msg_name)->sin6_port));
  return sender;
}

// receiveDatagrams(socket, bytes, lengths) cuts `bytes` into one slot for each of `lengths`, and fills both
// with what waits. It returns each datagram's sender.
Napi::Value ReceiveDatagrams(const Args &args) {
  Napi::Env env = args.Env();
  Bytes bytes = args[1].As<Bytes>();
  Napi::Uint32Array lengths = args[2].As<Napi::Uint32Array>();
  size_t slots = std::min(lengths.ElementLength(), kMaxReceived);
  mmsghdr messages[kMaxReceived] = {};
  iovec data[kMaxReceived];
  sockaddr_in6 names[kMaxReceived] = {};
  for (size_t slot = 0; slot < slots; slot++) {
    size_t size = bytes.Length() / lengths.ElementLength();
    data[slot] = {bytes.Data() + slot * size, size};
    msghdr &message = messages[slot].msg_hdr;
    message.msg_name = &names[slot];
    message.msg_namelen = sizeof(names[slot]);
    message.msg_iov = &data[slot];
    message.msg_iovlen = 1;
  }
  int count = recvmmsg(FdOf(args[0]), messages, slots, 0, nullptr);
  if (count < 0 && errno != EAGAIN) Check(env, "recvmmsg", count);

  Napi::Array senders = Napi::Array::New(env);
  Napi::Object sender;
  for (int slot = 0; slot < count; slot++) {
    if (slot == 0 || memcmp(&names[slot], &names[slot - 1], sizeof(names[slot])))
      sender = SenderOf(env, messages[slot].msg_hdr);
    lengths[slot] = messages[slot].msg_len;
    senders.Set(slot, sender);
  }
  return senders;
}

}  // namespace

void InitDatagrams(Napi::Object exports) {
  Export(exports, "udpSocket", UdpSocket);
  Export(exports, "bindUdp", BindUdp);
  Export(exports, "sendDatagrams", SendDatagrams);
  Export(exports, "receiveDatagrams", ReceiveDatagrams);
}

}  // namespace ioamctl
