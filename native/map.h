#pragma once

#include <bpf/bpf.h>

#include "addon.h"

namespace ioamctl {

inline bpf_map_info MapInfo(Napi::Env env, int fd) {
  bpf_map_info info{};
  uint32_t size = sizeof(info);
  Check(env, "bpf_obj_get_info_by_fd", bpf_obj_get_info_by_fd(fd, &info, &size));
  return info;
}

}  // namespace ioamctl
