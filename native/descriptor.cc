// File descriptors: opening, pinning, locking and closing.
#include <bpf/bpf.h>
#include <fcntl.h>
#include <sys/file.h>

#include "addon.h"

namespace ioamctl {
namespace {

class Descriptor : public Napi::ObjectWrap<Descriptor> {
 public:
  static Napi::Function Define(Napi::Env env) {
    return DefineClass(
        env, "Descriptor",
        {InstanceAccessor<&Descriptor::Number>("fd"), InstanceMethod<&Descriptor::Close>("close"),
         InstanceMethod<&Descriptor::Pin>("pin"), InstanceMethod<&Descriptor::TryLock>("tryLock"),
         InstanceMethod<&Descriptor::Unlock>("unlock")});
  }

  explicit Descriptor(const Args &args) : ObjectWrap(args) {}

  OwnedFd fd;

 private:
  Napi::Value Number(const Args &args) { return Napi::Number::New(args.Env(), fd.get()); }

  void Close(const Args &) { fd = OwnedFd(); }

  void Pin(const Args &args) {
    Check(args.Env(), "bpf_obj_pin", bpf_obj_pin(fd.get(), TextOf(args[0]).c_str()));
  }

  Napi::Value TryLock(const Args &args) {
    int result = flock(fd.get(), LOCK_NB | (TextOf(args[0]) == "shared" ? LOCK_SH : LOCK_EX));
    if (result == 0 || errno != EWOULDBLOCK) Check(args.Env(), "flock", result);
    return Napi::Boolean::New(args.Env(), result == 0);
  }

  void Unlock(const Args &args) { Check(args.Env(), "flock", flock(fd.get(), LOCK_UN)); }
};

Napi::FunctionReference &Constructor(Napi::Env env) {
  return *env.GetInstanceData<Napi::FunctionReference>();
}

Napi::Value Open(const Args &args) {
  return NewDescriptor(args.Env(),
                       Check(args.Env(), "open", open(TextOf(args[0]).c_str(), O_RDONLY | O_CLOEXEC)));
}

Napi::Value OpenPinned(const Args &args) {
  return NewDescriptor(args.Env(), Check(args.Env(), "bpf_obj_get", bpf_obj_get(TextOf(args[0]).c_str())));
}

}  // namespace

Napi::Value NewDescriptor(Napi::Env env, int fd) {
  OwnedFd owned(fd);
  Napi::Object object = Constructor(env).New({});
  Descriptor::Unwrap(object)->fd = std::move(owned);
  return object;
}

int FdOf(const Napi::Value &descriptor) {
  Napi::Env env = descriptor.Env();
  if (!descriptor.IsObject() || !descriptor.As<Napi::Object>().InstanceOf(Constructor(env).Value())) {
    throw Napi::TypeError::New(env, "expected a Descriptor");
  }
  int fd = Descriptor::Unwrap(descriptor.As<Napi::Object>())->fd.get();
  if (fd < 0) throw ToError(env, {EBADF, "use", ""});
  return fd;
}

OwnedFd DuplicateOf(const Napi::Value &descriptor) {
  return OwnedFd(Check(descriptor.Env(), "dup", fcntl(FdOf(descriptor), F_DUPFD_CLOEXEC, 3)));
}

void InitDescriptor(Napi::Object exports) {
  Napi::Env env = exports.Env();
  env.SetInstanceData(new Napi::FunctionReference(Napi::Persistent(Descriptor::Define(env))));
  Export(exports, "open", Open);
  Export(exports, "openPinned", OpenPinned);
}

}  // namespace ioamctl
