// What the running kernel says about itself in its BTF.
#include <bpf/btf.h>

#include <memory>

#include "addon.h"

namespace ioamctl {
namespace {

using Btf = std::unique_ptr<btf, decltype(&btf__free)>;

Btf LoadKernelBtf(Napi::Env env) {
  Btf types(btf__load_vmlinux_btf(), btf__free);
  if (!types) throw ToError(env, {errno, "btf__load_vmlinux_btf", ""});
  return types;
}

// The enum's values by name; none if this kernel has no such enum.
Napi::Value KernelEnum(const Args &args) {
  Btf types = LoadKernelBtf(args.Env());
  Napi::Object values = Napi::Object::New(args.Env());
  int id = btf__find_by_name_kind(types.get(), TextOf(args[0]).c_str(), BTF_KIND_ENUM);
  if (id < 0) return values;
  const btf_type *type = btf__type_by_id(types.get(), id);
  for (int index = 0; index < btf_vlen(type); index++) {
    const struct btf_enum &member = btf_enum(type)[index];
    values.Set(btf__name_by_offset(types.get(), member.name_off), static_cast<uint32_t>(member.val));
  }
  return values;
}

Napi::Value KernelHasFunction(const Args &args) {
  Btf types = LoadKernelBtf(args.Env());
  return Napi::Boolean::New(args.Env(),
                            btf__find_by_name_kind(types.get(), TextOf(args[0]).c_str(), BTF_KIND_FUNC) > 0);
}

}  // namespace

void InitBtf(Napi::Object exports) {
  Export(exports, "kernelEnum", KernelEnum);
  Export(exports, "kernelHasFunction", KernelHasFunction);
}

}  // namespace ioamctl
