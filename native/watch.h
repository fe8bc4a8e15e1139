// Tests a condition at intervals, and enters JavaScript only when it holds. A timer of JavaScript's own costs
// several times as much.
#pragma once

#include "addon.h"

namespace ioamctl {

class Watch {
 public:
  Watch() = default;
  Watch(const Watch &) = delete;
  ~Watch() { Stop(); }

  // Calls `callback` once at most. It takes the place of any earlier one.
  void Start(uint32_t milliseconds, std::function<bool()> condition, Napi::Function callback);
  void Stop();

 private:
  struct Timer;
  Timer *timer_ = nullptr;
};

}  // namespace ioamctl
