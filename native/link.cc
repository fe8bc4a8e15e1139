// Attaching programs: BPF links, and clsact filters for kernels without tcx.
#include <bpf/bpf.h>
#include <bpf/libbpf.h>

#include <cstring>

#include "addon.h"

namespace ioamctl {
namespace {

constexpr uint32_t kMaxTcxPrograms = 64;

// libbpf wants the padding of its option structures zeroed too.
template <typename Options>
void Prepare(Options &options) {
  memset(&options, 0, sizeof(options));
  options.sz = sizeof(options);
}

// An attach type may be newer than the header's enum, so it is copied in and not cast.
bpf_attach_type AttachTypeOf(const Napi::Value &value) {
  uint32_t number = UintOf(value);
  bpf_attach_type type;
  memcpy(&type, &number, sizeof(type));
  return type;
}

// createLink(program, ifindex, attachType, flags)
Napi::Value CreateLink(const Args &args) {
  bpf_link_create_opts options;
  Prepare(options);
  options.flags = UintOf(args[3]);
  int fd = bpf_link_create(FdOf(args[0]), UintOf(args[1]), AttachTypeOf(args[2]), &options);
  return NewDescriptor(args.Env(), Check(args.Env(), "bpf_link_create", fd));
}

Napi::Value LinkTracepoint(const Args &args) {
  return NewDescriptor(args.Env(), Check(args.Env(), "bpf_raw_tracepoint_open",
                                         bpf_raw_tracepoint_open(nullptr, FdOf(args[0]))));
}

Napi::Value UpdateLink(const Args &args) {
  Check(args.Env(), "bpf_link_update", bpf_link_update(FdOf(args[0]), FdOf(args[1]), nullptr));
  return args.Env().Undefined();
}

Napi::Value DetachLink(const Args &args) {
  Check(args.Env(), "bpf_link_detach", bpf_link_detach(FdOf(args[0])));
  return args.Env().Undefined();
}

// For XDP and tcx links, which both start with the ifindex. It is 0 once the interface is gone.
Napi::Value LinkInfo(const Args &args) {
  bpf_link_info info{};
  uint32_t size = sizeof(info);
  Check(args.Env(), "bpf_obj_get_info_by_fd", bpf_obj_get_info_by_fd(FdOf(args[0]), &info, &size));
  Napi::Object result = Napi::Object::New(args.Env());
  result.Set("programId", info.prog_id);
  result.Set("ifindex", info.xdp.ifindex);
  return result;
}

// programsAt(ifindex, attachType) gives the IDs of a device's tcx programs.
Napi::Value ProgramsAt(const Args &args) {
  uint32_t ids[kMaxTcxPrograms], count = kMaxTcxPrograms, flags = 0;
  Check(args.Env(), "bpf_prog_query",
        bpf_prog_query(UintOf(args[0]), AttachTypeOf(args[1]), 0, &flags, ids, &count));
  Napi::Array result = Napi::Array::New(args.Env());
  for (uint32_t index = 0; index < count; index++) result.Set(index, ids[index]);
  return result;
}

// Takes {ifindex, egress, priority, handle}.
struct Filter {
  explicit Filter(const Napi::Value &value) {
    Napi::Object place = value.As<Napi::Object>();
    Prepare(hook);
    Prepare(options);
    hook.ifindex = UintOf(place.Get("ifindex"));
    hook.attach_point = place.Get("egress").ToBoolean() ? BPF_TC_EGRESS : BPF_TC_INGRESS;
    options.priority = UintOf(place.Get("priority"));
    options.handle = UintOf(place.Get("handle"));
  }

  bpf_tc_hook hook;
  bpf_tc_opts options;
};

// attachFilter(place, program, replaces?) fails with EEXIST if the place is taken, unless it is to replace.
Napi::Value AttachFilter(const Args &args) {
  Filter filter(args[0]);
  filter.options.prog_fd = FdOf(args[1]);
  filter.options.flags = args[2].ToBoolean() ? BPF_TC_F_REPLACE : 0;
  Check(args.Env(), "bpf_tc_attach", bpf_tc_attach(&filter.hook, &filter.options));
  return args.Env().Undefined();
}

Napi::Value DetachFilter(const Args &args) {
  Filter filter(args[0]);
  Check(args.Env(), "bpf_tc_detach", bpf_tc_detach(&filter.hook, &filter.options));
  return args.Env().Undefined();
}

}  // namespace

void InitLink(Napi::Object exports) {
  Export(exports, "createLink", CreateLink);
  Export(exports, "linkTracepoint", LinkTracepoint);
  Export(exports, "updateLink", UpdateLink);
  Export(exports, "detachLink", DetachLink);
  Export(exports, "linkInfo", LinkInfo);
  Export(exports, "programsAt", ProgramsAt);
  Export(exports, "attachFilter", AttachFilter);
  Export(exports, "detachFilter", DetachFilter);
}

}  // namespace ioamctl
