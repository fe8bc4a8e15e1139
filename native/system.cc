// What Node cannot ask of Linux by itself: network namespaces, netlink, socket options, mounts and the
// TAI offset.
#include <linux/netlink.h>
#include <sched.h>
#include <sys/mount.h>
#include <sys/socket.h>
#include <sys/timex.h>

#include <vector>

#include "addon.h"

namespace ioamctl {
namespace {

constexpr int kNetnsCookieOption = 71;  // SO_NETNS_COOKIE, which older headers lack
constexpr size_t kNetlinkBufferBytes = 1 << 16;
constexpr int kMaxNotices = 1024;

// Moves the calling thread only.
Napi::Value EnterNetns(const Args &args) {
  Check(args.Env(), "setns", setns(FdOf(args[0]), CLONE_NEWNET));
  return args.Env().Undefined();
}

Napi::Value NetnsCookie(const Args &args) {
  OwnedFd probe(Check(args.Env(), "socket", socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)));
  uint64_t cookie = 0;
  socklen_t size = sizeof(cookie);
  Check(args.Env(), "getsockopt", getsockopt(probe.get(), SOL_SOCKET, kNetnsCookieOption, &cookie, &size));
  return Napi::BigInt::New(args.Env(), cookie);
}

Napi::Value MountBpf(const Args &args) {
  Check(args.Env(), "mount",
        mount("bpf", TextOf(args[0]).c_str(), "bpf", MS_NOSUID | MS_NODEV | MS_NOEXEC, "mode=0700"));
  return args.Env().Undefined();
}

Napi::Value Clock(const Args &args) {
  timex clock{};
  int state = Check(args.Env(), "adjtimex", adjtimex(&clock));
  Napi::Object result = Napi::Object::New(args.Env());
  result.Set("taiOffset", clock.tai);
  result.Set("synchronised", state != TIME_ERROR);
  return result;
}

// netlink(protocol, request, limit?) sends one request, which must ask for a dump or an acknowledgement, and
// returns each reply's payload. The kernel makes a dump as it is read, so what is past the limit costs
// nothing.
Napi::Value Netlink(const Args &args) {
  Napi::Env env = args.Env();
  Bytes request = args[1].As<Bytes>();
  uint32_t limit = args[2].IsUndefined() ? UINT32_MAX : UintOf(args[2]);
  OwnedFd link(Check(env, "socket", socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, UintOf(args[0]))));
  Check(env, "send", send(link.get(), request.Data(), request.Length(), 0));

  Napi::Array replies = Napi::Array::New(env);
  std::vector<uint8_t> buffer(kNetlinkBufferBytes);
  for (;;) {
    ssize_t left = Check(env, "recv", TEMP_FAILURE_RETRY(recv(link.get(), buffer.data(), buffer.size(), 0)));
    for (auto *reply = reinterpret_cast<nlmsghdr *>(buffer.data()); NLMSG_OK(reply, left);
         reply = NLMSG_NEXT(reply, left)) {
      // The table changed during the dump, which may so have left entries out.
      if (reply->nlmsg_flags & NLM_F_DUMP_INTR) throw ToError(env, {EAGAIN, "netlink", ""});
      if (reply->nlmsg_type == NLMSG_DONE || reply->nlmsg_type == NLMSG_ERROR) {
        int error = *static_cast<int *>(NLMSG_DATA(reply));
        if (error < 0) throw ToError(env, {-error, "netlink", ""});
        return replies;
      }
      replies.Set(replies.Length(),
                  Bytes::Copy(env, static_cast<uint8_t *>(NLMSG_DATA(reply)), NLMSG_PAYLOAD(reply, 0)));
      if (replies.Length() >= limit) return replies;
    }
  }
}

// subscribe(protocol, groups) returns a netlink socket that is sent the notices of those groups.
Napi::Value Subscribe(const Args &args) {
  Napi::Env env = args.Env();
  sockaddr_nl address{AF_NETLINK, 0, 0, UintOf(args[1])};
  OwnedFd link(Check(env, "socket", socket(AF_NETLINK, SOCK_RAW | SOCK_CLOEXEC, UintOf(args[0]))));
  Check(env, "bind", bind(link.get(), reinterpret_cast<sockaddr *>(&address), sizeof(address)));
  return NewDescriptor(env, link.Release());
}

// Returns whether there were any, or more than the socket holds.
Napi::Value DiscardNotices(const Args &args) {
  int fd = FdOf(args[0]), count = 0;
  while (count < kMaxNotices && (recv(fd, nullptr, 0, MSG_DONTWAIT) >= 0 || errno != EAGAIN)) count++;
  return Napi::Boolean::New(args.Env(), count > 0);
}

// socketOption(level, name, bytes) asks an IPv6 socket, which reads its question from `bytes` and answers
// there.
Napi::Value SocketOption(const Args &args) {
  Bytes bytes = args[2].As<Bytes>();
  OwnedFd probe(Check(args.Env(), "socket", socket(AF_INET6, SOCK_DGRAM | SOCK_CLOEXEC, 0)));
  socklen_t size = bytes.Length();
  Check(args.Env(), "getsockopt",
        getsockopt(probe.get(), UintOf(args[0]), UintOf(args[1]), bytes.Data(), &size));
  return args.Env().Undefined();
}

}  // namespace

void InitSystem(Napi::Object exports) {
  Export(exports, "enterNetns", EnterNetns);
  Export(exports, "netnsCookie", NetnsCookie);
  Export(exports, "mountBpf", MountBpf);
  Export(exports, "clock", Clock);
  Export(exports, "netlink", Netlink);
  Export(exports, "subscribe", Subscribe);
  Export(exports, "discardNotices", DiscardNotices);
  Export(exports, "socketOption", SocketOption);
}

}  // namespace ioamctl
