// The addon moves bytes and descriptors. What they mean is for src/node to say.
#pragma once

#include <napi.h>
#include <unistd.h>

#include <cerrno>
#include <functional>
#include <string>
#include <utility>

namespace ioamctl {

using Args = Napi::CallbackInfo;
using Bytes = Napi::Buffer<uint8_t>;

// A failed system call, on any thread. `log` is what libbpf or the verifier had to say.
struct Failure {
  int error;
  const char *call;
  std::string log;
};

// An Error with `errno`, `syscall` and `log`.
Napi::Error ToError(Napi::Env env, const Failure &failure);

// System calls and libbpf alike return a negative value and set errno.
template <typename Result>
Result Check(Napi::Env env, const char *call, Result result) {
  if (result < 0) throw ToError(env, {errno, call, ""});
  return result;
}

class OwnedFd {
 public:
  explicit OwnedFd(int fd = -1) : fd_(fd) {}
  OwnedFd(OwnedFd &&other) noexcept : fd_(other.Release()) {}
  OwnedFd &operator=(OwnedFd &&other) noexcept {
    std::swap(fd_, other.fd_);
    return *this;
  }
  ~OwnedFd() {
    if (fd_ >= 0) close(fd_);
  }
  int get() const { return fd_; }
  int Release() { return std::exchange(fd_, -1); }

 private:
  int fd_;
};

// A descriptor that JavaScript holds. It closes when asked to, when collected, or when its thread ends.
Napi::Value NewDescriptor(Napi::Env env, int fd);
int FdOf(const Napi::Value &descriptor);
// For work on another thread, which the closing of the original must not disturb.
OwnedFd DuplicateOf(const Napi::Value &descriptor);

inline std::string TextOf(const Napi::Value &value) {
  return value.As<Napi::String>().Utf8Value();
}
inline uint32_t UintOf(const Napi::Value &value) {
  return value.As<Napi::Number>().Uint32Value();
}

// Runs `Run` on the thread pool, and settles a promise with `Result` or with the Failure that was thrown.
class Job : public Napi::AsyncWorker {
 public:
  explicit Job(Napi::Env env) : Napi::AsyncWorker(env), deferred_(env) {}
  Napi::Value Start();

 protected:
  virtual void Run() = 0;
  virtual Napi::Value Result() { return Env().Undefined(); }

 private:
  void Execute() override;
  void OnOK() override;

  Napi::Promise::Deferred deferred_;
  Failure failure_{0, "", ""};
};

inline void Export(Napi::Object exports, const char *name, Napi::Value (*function)(const Args &)) {
  exports.Set(name, Napi::Function::New(exports.Env(), function, name));
}

void InitBtf(Napi::Object exports);
void InitDatagrams(Napi::Object exports);
void InitDescriptor(Napi::Object exports);
void InitLink(Napi::Object exports);
void InitMap(Napi::Object exports);
void InitProgram(Napi::Object exports);
void InitRing(Napi::Object exports);
void InitSystem(Napi::Object exports);

// Keeps what libbpf says on this thread while it lives. Otherwise libbpf's messages are dropped.
class LibbpfLog {
 public:
  LibbpfLog();
  ~LibbpfLog();
  std::string text;
};

}  // namespace ioamctl
