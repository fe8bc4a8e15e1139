#include "watch.h"

#include <uv.h>

namespace ioamctl {

// It outlives its watch, until the event loop has let go of the handle.
struct Watch::Timer {
  static void Tick(uv_timer_t *handle) {
    Timer *timer = static_cast<Timer *>(handle->data);
    if (!timer->condition()) return;
    timer->watch->Stop();
    Napi::Env env = timer->callback.Env();
    Napi::HandleScope scope(env);
    // Not the C++ wrapper, which throws in a worker that is being ended.
    napi_make_callback(env, nullptr, Napi::Object::New(env), timer->callback.Value(), 0, nullptr, nullptr);
  }

  static void OnThreadEnd(napi_async_cleanup_hook_handle, void *data) {
    if (Watch *watch = static_cast<Timer *>(data)->watch) watch->Stop();
  }

  // A thread that is ending waits until the hook is removed.
  static void OnClosed(uv_handle_t *handle) {
    Timer *timer = static_cast<Timer *>(handle->data);
    napi_async_cleanup_hook_handle hook = timer->hook;
    delete timer;
    napi_remove_async_cleanup_hook(hook);
  }

  Watch *watch;
  std::function<bool()> condition;
  Napi::FunctionReference callback;
  uv_timer_t handle{};
  napi_async_cleanup_hook_handle hook = nullptr;
};

void Watch::Start(uint32_t milliseconds, std::function<bool()> condition, Napi::Function callback) {
  Stop();
  Napi::Env env = callback.Env();
  uv_loop_t *loop = nullptr;
  NAPI_THROW_IF_FAILED_VOID(env, napi_get_uv_event_loop(env, &loop));
  timer_ = new Timer{this, std::move(condition), Napi::Persistent(callback)};
  napi_add_async_cleanup_hook(env, Timer::OnThreadEnd, timer_, &timer_->hook);
  uv_timer_init(loop, &timer_->handle);
  timer_->handle.data = timer_;
  uv_timer_start(&timer_->handle, Timer::Tick, milliseconds, milliseconds);
}

void Watch::Stop() {
  Timer *timer = std::exchange(timer_, nullptr);
  if (!timer) return;
  timer->watch = nullptr;
  uv_close(reinterpret_cast<uv_handle_t *>(&timer->handle), Timer::OnClosed);
}

}  // namespace ioamctl
