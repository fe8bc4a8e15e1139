// BPF maps. The kernel says how long keys and values are, and every buffer is checked against that.
#include "map.h"

#include <bpf/libbpf.h>

#include <vector>

namespace ioamctl {
namespace {

// A per-CPU map gives one value for each possible CPU.
size_t ValueBytes(Napi::Env env, const bpf_map_info &info) {
  if (info.type != BPF_MAP_TYPE_PERCPU_ARRAY) return info.value_size;
  return ((info.value_size + 7) & ~7u) * Check(env, "libbpf_num_possible_cpus", libbpf_num_possible_cpus());
}

uint8_t *Sized(const Napi::Value &value, size_t length) {
  Bytes bytes = value.As<Bytes>();
  if (bytes.Length() != length) throw ToError(value.Env(), {EMSGSIZE, "map access", ""});
  return bytes.Data();
}

Napi::Value Lookup(const Args &args) {
  Napi::Env env = args.Env();
  int fd = FdOf(args[0]);
  bpf_map_info info = MapInfo(env, fd);
  Bytes value = Bytes::New(env, ValueBytes(env, info));
  int result = bpf_map_lookup_elem(fd, Sized(args[1], info.key_size), value.Data());
  if (result == -ENOENT) return env.Undefined();
  Check(env, "bpf_map_lookup_elem", result);
  return value;
}

Napi::Value Update(const Args &args) {
  Napi::Env env = args.Env();
  int fd = FdOf(args[0]);
  bpf_map_info info = MapInfo(env, fd);
  Check(
      env, "bpf_map_update_elem",
      bpf_map_update_elem(fd, Sized(args[1], info.key_size), Sized(args[2], ValueBytes(env, info)), BPF_ANY));
  return env.Undefined();
}

Napi::Value Delete(const Args &args) {
  int fd = FdOf(args[0]);
  int result = bpf_map_delete_elem(fd, Sized(args[1], MapInfo(args.Env(), fd).key_size));
  if (result != -ENOENT) Check(args.Env(), "bpf_map_delete_elem", result);
  return Napi::Boolean::New(args.Env(), result == 0);
}

// Writes the entries of consecutive keys.
class Fill : public Job {
 public:
  explicit Fill(const Args &args) : Job(args.Env()), map_(DuplicateOf(args[0])) {
    size_t value_bytes = ValueBytes(Env(), MapInfo(Env(), map_.get()));
    size_t count = args[2].As<Bytes>().Length() / value_bytes;
    const uint8_t *values = Sized(args[2], count * value_bytes);
    values_.assign(values, values + count * value_bytes);
    for (uint32_t index = 0, first = UintOf(args[1]); index < count; index++) keys_.push_back(first + index);
  }

 private:
  void Run() override {
    uint32_t count = keys_.size();
    if (count && bpf_map_update_batch(map_.get(), keys_.data(), values_.data(), &count, nullptr)) {
      throw Failure{errno, "bpf_map_update_batch", ""};
    }
  }

  OwnedFd map_;
  std::vector<uint32_t> keys_;
  std::vector<uint8_t> values_;
};

// Reads a whole hash map.
class Dump : public Job {
 public:
  explicit Dump(const Args &args)
      : Job(args.Env()), map_(DuplicateOf(args[0])), info_(MapInfo(Env(), map_.get())) {}

 private:
  static constexpr uint32_t kBatch = 4096;

  void Run() override {
    uint32_t position = 0;
    size_t total = 0;
    for (bool first = true, more = true; more; first = false) {
      uint32_t count = kBatch;
      keys_.resize((total + count) * info_.key_size);
      values_.resize((total + count) * info_.value_size);
      more = !bpf_map_lookup_batch(map_.get(), first ? nullptr : &position, &position,
                                   &keys_[total * info_.key_size], &values_[total * info_.value_size], &count,
                                   nullptr);
      if (!more && errno != ENOENT) throw Failure{errno, "bpf_map_lookup_batch", ""};
      total += count;
    }
    keys_.resize(total * info_.key_size);
    values_.resize(total * info_.value_size);
  }

  Napi::Value Result() override {
    Napi::Object result = Napi::Object::New(Env());
    result.Set("keys", Bytes::Copy(Env(), keys_.data(), keys_.size()));
    result.Set("values", Bytes::Copy(Env(), values_.data(), values_.size()));
    return result;
  }

  OwnedFd map_;
  bpf_map_info info_;
  std::vector<uint8_t> keys_, values_;
};

Napi::Value CreateRing(const Args &args) {
  int fd = bpf_map_create(BPF_MAP_TYPE_RINGBUF, "ioam_events", 0, 0, UintOf(args[0]), nullptr);
  return NewDescriptor(args.Env(), Check(args.Env(), "bpf_map_create", fd));
}

// createHash(name, keyBytes, valueBytes, entries)
Napi::Value CreateHash(const Args &args) {
  int fd = bpf_map_create(BPF_MAP_TYPE_HASH, TextOf(args[0]).c_str(), UintOf(args[1]), UintOf(args[2]),
                          UintOf(args[3]), nullptr);
  return NewDescriptor(args.Env(), Check(args.Env(), "bpf_map_create", fd));
}

Napi::Value MapId(const Args &args) {
  return Napi::Number::New(args.Env(), MapInfo(args.Env(), FdOf(args[0])).id);
}

Napi::Value PossibleCpus(const Args &args) {
  return Napi::Number::New(args.Env(),
                           Check(args.Env(), "libbpf_num_possible_cpus", libbpf_num_possible_cpus()));
}

}  // namespace

void InitMap(Napi::Object exports) {
  Export(exports, "mapLookup", Lookup);
  Export(exports, "mapUpdate", Update);
  Export(exports, "mapDelete", Delete);
  Export(exports, "mapFill", [](const Args &args) { return (new Fill(args))->Start(); });
  Export(exports, "mapDump", [](const Args &args) { return (new Dump(args))->Start(); });
  Export(exports, "mapId", MapId);
  Export(exports, "createHash", CreateHash);
  Export(exports, "createRing", CreateRing);
  Export(exports, "possibleCpus", PossibleCpus);
}

}  // namespace ioamctl
