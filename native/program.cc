// Loading BPF objects, and running a program on a given packet.
#include <bpf/bpf.h>
#include <bpf/libbpf.h>
#include <fcntl.h>

#include <cstring>
#include <map>
#include <memory>
#include <vector>

#include "addon.h"

namespace ioamctl {
namespace {

using Named = std::map<std::string, OwnedFd>;

constexpr char kConstantsSection[] = ".rodata.given";
// A section of this prefix is a map like any other, under the rest of its name.
const std::string kSharedPrefix = ".data.";

// load(path, maps, withPrograms, constants?, btfPath?) uses the given maps and creates the others. It
// resolves to the programs, and to the maps that it created.
class Load : public Job {
 public:
  explicit Load(const Args &args)
      : Job(args.Env()), path_(TextOf(args[0])), with_programs_(args[2].ToBoolean()) {
    Napi::Object maps = args[1].As<Napi::Object>();
    for (const auto &entry : maps) given_.emplace(TextOf(entry.first), DuplicateOf(entry.second.AsValue()));
    if (args[3].IsBuffer()) {
      Bytes constants = args[3].As<Bytes>();
      constants_.assign(constants.Data(), constants.Data() + constants.Length());
    }
    if (args[4].IsString()) btf_path_ = TextOf(args[4]);
  }

 private:
  void Run() override {
    LibbpfLog log;
    auto check = [&log](const char *call, int result) {
      if (result < 0) throw Failure{errno, call, log.text};
      return result;
    };
    bpf_object_open_opts options;
    memset(&options, 0, sizeof(options));
    options.sz = sizeof(options);
    if (!btf_path_.empty()) options.btf_custom_path = btf_path_.c_str();
    std::unique_ptr<bpf_object, decltype(&bpf_object__close)> object(
        bpf_object__open_file(path_.c_str(), &options), bpf_object__close);
    check("bpf_object__open_file", object ? 0 : -1);

    bpf_map *map;
    bpf_program *program;
    std::map<std::string, bpf_map *> to_create;
    bpf_object__for_each_map(map, object.get()) {
      std::string name = bpf_map__name(map);
      bool is_shared = name.rfind(kSharedPrefix, 0) == 0;
      if (is_shared) name.erase(0, kSharedPrefix.size());
      if (bpf_map__is_internal(map) && !is_shared) {
        if (constants_.empty() || name != kConstantsSection) continue;
        check("bpf_map__set_initial_value",
              bpf_map__set_initial_value(map, constants_.data(), constants_.size()));
      } else if (given_.count(name)) {
        check("bpf_map__reuse_fd", bpf_map__reuse_fd(map, given_[name].get()));
      } else {
        to_create[name] = map;
      }
    }
    bpf_object__for_each_program(program, object.get()) bpf_program__set_autoload(program, with_programs_);
    check("bpf_object__load", bpf_object__load(object.get()));

    auto keep = [&check](int fd) { return OwnedFd(check("dup", fcntl(fd, F_DUPFD_CLOEXEC, 3))); };
    for (const auto &[name, created] : to_create) maps_[name] = keep(bpf_map__fd(created));
    if (!with_programs_) return;
    bpf_object__for_each_program(program, object.get()) programs_[bpf_program__name(program)] =
        keep(bpf_program__fd(program));
  }

  Napi::Object Descriptors(Named &named) {
    Napi::Object object = Napi::Object::New(Env());
    for (auto &[name, fd] : named) object.Set(name, NewDescriptor(Env(), fd.Release()));
    return object;
  }

  Napi::Value Result() override {
    Napi::Object result = Napi::Object::New(Env());
    result.Set("maps", Descriptors(maps_));
    result.Set("programs", Descriptors(programs_));
    given_.clear();
    return result;
  }

  std::string path_, btf_path_;
  bool with_programs_;
  std::vector<uint8_t> constants_;
  Named given_, maps_, programs_;
};

Napi::Value ProgramId(const Args &args) {
  bpf_prog_info info{};
  uint32_t size = sizeof(info);
  Check(args.Env(), "bpf_obj_get_info_by_fd", bpf_obj_get_info_by_fd(FdOf(args[0]), &info, &size));
  return Napi::Number::New(args.Env(), info.id);
}

// testRun(program, frame, context, repeat, flags?) is BPF_PROG_TEST_RUN.
Napi::Value TestRun(const Args &args) {
  constexpr size_t kRoomToGrow = 512;
  Napi::Env env = args.Env();
  Bytes frame = args[1].As<Bytes>(), context = args[2].As<Bytes>();
  std::vector<uint8_t> out(frame.Length() + kRoomToGrow);
  bpf_test_run_opts run;
  memset(&run, 0, sizeof(run));
  run.sz = sizeof(run);
  run.data_in = frame.Data();
  run.data_size_in = frame.Length();
  run.data_out = out.data();
  run.data_size_out = out.size();
  run.ctx_in = context.Data();
  run.ctx_size_in = context.Length();
  run.repeat = UintOf(args[3]);
  if (args[4].IsNumber()) run.flags = UintOf(args[4]);
  Check(env, "bpf_prog_test_run", bpf_prog_test_run_opts(FdOf(args[0]), &run));

  Napi::Object result = Napi::Object::New(env);
  result.Set("verdict", static_cast<int32_t>(run.retval));
  result.Set("frame", Bytes::Copy(env, out.data(), run.data_size_out));
  return result;
}

}  // namespace

void InitProgram(Napi::Object exports) {
  Export(exports, "load", [](const Args &args) { return (new Load(args))->Start(); });
  Export(exports, "programId", ProgramId);
  Export(exports, "testRun", TestRun);
}

}  // namespace ioamctl
