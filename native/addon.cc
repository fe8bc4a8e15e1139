#include "addon.h"

#include <bpf/libbpf.h>

#include <cstdio>
#include <cstring>

namespace ioamctl {
namespace {

constexpr size_t kMaxLogBytes = 1 << 16;
thread_local LibbpfLog *current_log = nullptr;

int KeepMessage(libbpf_print_level level, const char *format, va_list arguments) {
  char *message = nullptr;
  if (!current_log || level == LIBBPF_DEBUG || vasprintf(&message, format, arguments) < 0) return 0;
  std::string &text = current_log->text;
  text += message;
  free(message);
  // The verifier gives its verdict last.
  if (text.size() > kMaxLogBytes) text.erase(0, text.size() - kMaxLogBytes);
  return 0;
}

Napi::Object Init(Napi::Env, Napi::Object exports) {
  libbpf_set_print(KeepMessage);
  for (auto init :
       {InitDescriptor, InitBtf, InitDatagrams, InitLink, InitMap, InitProgram, InitRing, InitSystem})
    init(exports);
  return exports;
}

}  // namespace

LibbpfLog::LibbpfLog() {
  current_log = this;
}
LibbpfLog::~LibbpfLog() {
  current_log = nullptr;
}

Napi::Error ToError(Napi::Env env, const Failure &failure) {
  char text[128];
  Napi::Error error = Napi::Error::New(env, strerror_r(failure.error, text, sizeof(text)));
  error.Set("errno", Napi::Number::New(env, failure.error));
  error.Set("syscall", failure.call);
  error.Set("log", failure.log);
  return error;
}

Napi::Value Job::Start() {
  Napi::Promise promise = deferred_.Promise();
  Queue();
  return promise;
}

void Job::Execute() {
  try {
    Run();
  } catch (const Failure &failure) {
    failure_ = failure;
  }
}

void Job::OnOK() {
  if (failure_.error) return deferred_.Reject(ToError(Env(), failure_).Value());
  deferred_.Resolve(Result());
}

NODE_API_MODULE(ioamctl, Init)

}  // namespace ioamctl
