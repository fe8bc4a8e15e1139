// Reads the CPUs' event rings in bounded batches, oldest event first.
//
// A reader keeps its own place in each ring, so any number can read at once. Only `release` and `makeRoom`
// give space back to the kernel. A reader that does neither may be overtaken, and finds that out afterwards.
#include <bpf/bpf.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <algorithm>
#include <cstring>
#include <memory>
#include <vector>

#include "../bpf/lib/layout.h"
#include "map.h"
#include "watch.h"

namespace ioamctl {
namespace {

constexpr uint64_t kSecond = 1000000000;
constexpr uint32_t kMaxRecordBytes = 2048;
constexpr uint32_t kShortRecordBytes = sizeof(event) + sizeof(event_trailer);

constexpr uint64_t Aligned(uint64_t length) {
  return (length + 7) & ~uint64_t{7};
}

bool IsRemoved(int directory) {
  struct stat status;
  return fstat(directory, &status) < 0 || status.st_nlink == 0;
}

void CheckHoldsWords(Napi::Env env, int map) {
  bpf_map_info info = MapInfo(env, map);
  if (info.type != BPF_MAP_TYPE_ARRAY || info.value_size != sizeof(uint32_t))
    throw Napi::TypeError::New(env, "expected an array of words");
}

bool StartsWith(int map, uint32_t word) {
  uint32_t key = 0, value = 0;
  return bpf_map_lookup_elem(map, &key, &value) == 0 && value == word;
}

class Mapping {
 public:
  Mapping(Napi::Env env, int fd, size_t length, int protection, off_t offset)
      : start_(mmap(nullptr, length, protection, MAP_SHARED, fd, offset)), length_(length) {
    Check(env, "mmap", start_ == MAP_FAILED ? -1 : 0);
  }
  Mapping(const Mapping &) = delete;
  ~Mapping() { munmap(start_, length_); }
  // Each of a ring's two mappings starts with a position.
  uint64_t *position() const { return static_cast<uint64_t *>(start_); }
  const uint8_t *bytes() const { return static_cast<uint8_t *>(start_); }

 private:
  void *start_;
  size_t length_;
};

class Ring {
 public:
  // The kernel offers the data twice in a row, so that no record wraps. One page of the second is enough.
  Ring(Napi::Env env, int fd)
      : size(MapInfo(env, fd).max_entries),
        page_(sysconf(_SC_PAGESIZE)),
        consumer_(env, fd, page_, PROT_READ | PROT_WRITE, 0),
        producer_(env, fd, page_ + size + std::max<size_t>(page_, kMaxRecordBytes), PROT_READ, page_) {}

  uint64_t Produced() const { return __atomic_load_n(producer_.position(), __ATOMIC_ACQUIRE); }
  uint64_t Released() const { return __atomic_load_n(consumer_.position(), __ATOMIC_ACQUIRE); }
  void Release(uint64_t position) { __atomic_store_n(consumer_.position(), position, __ATOMIC_RELEASE); }

  // 0 while the record is being written. Bytes that were overwritten give 0 too, or a length that is safe to
  // read.
  uint32_t LengthAt(uint64_t position) const {
    uint32_t length = __atomic_load_n(reinterpret_cast<const uint32_t *>(At(position)), __ATOMIC_ACQUIRE);
    return length >= sizeof(event) && length <= kMaxRecordBytes - BPF_RINGBUF_HDR_SZ ? length : 0;
  }

  const event *EventAt(uint64_t position) const {
    return reinterpret_cast<const event *>(At(position) + BPF_RINGBUF_HDR_SZ);
  }

  static uint64_t After(uint64_t position, uint32_t length) {
    return position + BPF_RINGBUF_HDR_SZ + Aligned(length);
  }

  bool HasEvent() const { return next.position < end && LengthAt(next.position); }

  struct Place {
    uint64_t position;
    uint32_t serial;
    uint64_t missed;
    // The next event's serial number will tell how many were overwritten.
    bool jumped;
  };

  const uint64_t size;
  Place next{}, batch_start{};
  uint64_t end = 0;

 private:
  const uint8_t *At(uint64_t position) const { return producer_.bytes() + page_ + (position & (size - 1)); }

  const size_t page_;
  Mapping consumer_, producer_;
};

// The caller's memory, as it fills.
struct Batch {
  bool Full() const { return count == capacity || used + kMaxRecordBytes > room; }

  void Append(const event *record, uint32_t length) {
    uint8_t *copy = bytes + used;
    if (length == kShortRecordBytes) {
      memcpy(copy, record, kShortRecordBytes);
    } else {
      memcpy(copy, record, length);
    }
    // JavaScript has no cheap 64-bit division.
    uint64_t utc = record->time - tai_offset * kSecond;
    uint32_t parts[2] = {static_cast<uint32_t>(utc / kSecond), static_cast<uint32_t>(utc % kSecond)};
    memcpy(copy, parts, sizeof(parts));
    offsets[count++] = used;
    used += Aligned(length);
  }

  uint8_t *bytes;
  size_t room;
  uint32_t *offsets;
  size_t capacity;
  uint64_t tai_offset;
  size_t count = 0, used = 0;
};

class RingReader : public Napi::ObjectWrap<RingReader> {
 public:
  static Napi::Function Define(Napi::Env env) {
    return DefineClass(
        env, "RingReader",
        {InstanceMethod<&RingReader::SkipToEnd>("skipToEnd"), InstanceMethod<&RingReader::Read>("read"),
         InstanceMethod<&RingReader::TakeMissed>("takeMissed"),
         InstanceMethod<&RingReader::Release>("release"), InstanceMethod<&RingReader::IsCrowded>("isCrowded"),
         InstanceMethod<&RingReader::MakeRoom>("makeRoom"),
         InstanceMethod<&RingReader::OldestSerials>("oldestSerials"),
         InstanceMethod<&RingReader::WatchRings>("watch"), InstanceMethod<&RingReader::Unwatch>("unwatch"),
         InstanceMethod<&RingReader::Close>("close")});
  }

  // Starts at the oldest event that has not been released.
  explicit RingReader(const Args &args) : ObjectWrap(args) {
    Napi::Array descriptors = args[0].As<Napi::Array>();
    for (uint32_t cpu = 0; cpu < descriptors.Length(); cpu++) {
      rings_.push_back(std::make_unique<Ring>(args.Env(), FdOf(descriptors.Get(cpu))));
      rings_.back()->next.position = rings_.back()->Released();
    }
  }

 private:
  // Takes the serial number that each CPU's next event will have.
  void SkipToEnd(const Args &args) {
    for (uint32_t cpu = 0; cpu < rings_.size(); cpu++) {
      rings_[cpu]->next = {rings_[cpu]->Produced(), UintOf(args[0].As<Napi::Array>().Get(cpu)), 0, false};
    }
  }

  // read(bytes, offsets, taiOffset) returns how many events it copied.
  Napi::Value Read(const Args &args) {
    Bytes bytes = args[0].As<Bytes>();
    Napi::Uint32Array offsets = args[1].As<Napi::Uint32Array>();
    Batch batch{bytes.Data(), bytes.Length(), offsets.Data(), offsets.ElementLength(), UintOf(args[2])};
    do {
      batch.count = batch.used = 0;
      Merge(batch);
    } while (!CopiedIntact());
    return Napi::Number::New(args.Env(), batch.count);
  }

  void Merge(Batch &batch) {
    busy_.clear();
    for (auto &ring : rings_) {
      ring->batch_start = ring->next;
      ring->end = ring->Produced();
      if (ring->next.position < ring->end) busy_.push_back(ring.get());
    }
    while (!batch.Full()) {
      Ring *oldest = nullptr;
      uint64_t oldest_time = UINT64_MAX, runner_up = UINT64_MAX;
      for (Ring *ring : busy_) {
        if (!ring->HasEvent()) continue;
        uint64_t time = ring->EventAt(ring->next.position)->time;
        runner_up = std::min(runner_up, std::max(time, oldest_time));
        if (!oldest || time < oldest_time) oldest = ring, oldest_time = time;
      }
      if (!oldest) return;
      CopyUntil(*oldest, runner_up, batch);
    }
  }

  static void CopyUntil(Ring &ring, uint64_t time, Batch &batch) {
    Ring::Place next = ring.next;
    while (next.position < ring.end && !batch.Full()) {
      uint32_t length = ring.LengthAt(next.position);
      const event *record = ring.EventAt(next.position);
      if (!length || record->time > time) break;
      batch.Append(record, length);
      if (next.jumped) next.missed += static_cast<uint32_t>(record->serial - next.serial);
      next = {Ring::After(next.position, length), record->serial + 1, next.missed, false};
    }
    ring.next = next;
  }

  // If the kernel has come round to where the batch began, the batch is void, and reading goes on from the
  // oldest event that is still whole.
  bool CopiedIntact() {
    __atomic_thread_fence(__ATOMIC_ACQUIRE);
    auto overtaken = [](const Ring *ring) {
      return ring->Produced() - ring->batch_start.position > ring->size;
    };
    if (std::none_of(busy_.begin(), busy_.end(), overtaken)) return true;
    for (Ring *ring : busy_) {
      ring->next = ring->batch_start;
      if (overtaken(ring)) ring->next = {ring->Released(), ring->next.serial, ring->next.missed, true};
    }
    return false;
  }

  Napi::Value TakeMissed(const Args &args) {
    uint64_t missed = 0;
    for (auto &ring : rings_) missed += std::exchange(ring->next.missed, 0);
    return Napi::Number::New(args.Env(), missed);
  }

  void Release(const Args &) {
    for (auto &ring : rings_) {
      if (ring->Released() < ring->next.position) ring->Release(ring->next.position);
    }
  }

  Napi::Value IsCrowded(const Args &args) {
    auto crowded = [](const auto &ring) { return ring->Produced() - ring->Released() > ring->size / 8 * 5; };
    return Napi::Boolean::New(args.Env(), std::any_of(rings_.begin(), rings_.end(), crowded));
  }

  // Releases the oldest events, of those that this reader has passed, until each ring is half empty.
  void MakeRoom(const Args &) {
    for (auto &ring : rings_) {
      uint64_t position = ring->Released(), produced = ring->Produced();
      while (position < ring->next.position && produced - position > ring->size / 2) {
        uint32_t length = ring->LengthAt(position);
        if (!length) break;
        position = Ring::After(position, length);
      }
      ring->Release(position);
    }
  }

  // For each ring, the serial number of the oldest event not released, or null if there is none.
  Napi::Value OldestSerials(const Args &args) {
    Napi::Array serials = Napi::Array::New(args.Env());
    for (auto &ring : rings_) {
      uint64_t position = ring->Released();
      bool waiting = position < ring->Produced() && ring->LengthAt(position);
      serials.Set(serials.Length(), waiting ? Napi::Number::New(args.Env(), ring->EventAt(position)->serial)
                                            : args.Env().Null());
    }
    return serials;
  }

  // watch(milliseconds, callback, directory, map?, word?) looks that often, until a ring has something
  // unread, the open directory has been removed, or the map's first entry is no longer `word`.
  void WatchRings(const Args &args) {
    int directory = FdOf(args[2]), map = args[3].IsUndefined() ? -1 : FdOf(args[3]);
    if (map >= 0) CheckHoldsWords(args.Env(), map);
    auto has_news = [this, directory, map, word = map < 0 ? 0 : UintOf(args[4])] {
      auto unread = [](const auto &ring) { return ring->next.position < ring->Produced(); };
      return std::any_of(rings_.begin(), rings_.end(), unread) || IsRemoved(directory) ||
             (map >= 0 && !StartsWith(map, word));
    };
    watch_.Start(UintOf(args[0]), has_news, args[1].As<Napi::Function>());
  }

  void Unwatch(const Args &) { watch_.Stop(); }

  void Close(const Args &) {
    watch_.Stop();
    rings_.clear();
  }

  std::vector<std::unique_ptr<Ring>> rings_;
  std::vector<Ring *> busy_;
  Watch watch_;
};

}  // namespace

void InitRing(Napi::Object exports) {
  exports.Set("RingReader", RingReader::Define(exports.Env()));
}

}  // namespace ioamctl
