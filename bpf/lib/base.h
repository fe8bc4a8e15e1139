// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What every other header needs from the compiler and from libbpf.
#pragma once

#include <linux/bpf.h>
#include <stdbool.h>

#include <bpf/bpf_core_read.h>
#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

#include "layout.h"

#define INLINE static inline __attribute__((always_inline, unused))

// A global function, which the verifier checks once and not on each path that calls it. It must return a
// scalar, and take every pointer argument as possibly null.
#define SUBPROGRAM __attribute__((noinline))

// A function with a stack frame of its own, which may take the kernel's pointers.
#define APART static __attribute__((noinline))

#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)
#define read_once(value) (*(volatile typeof(value) *)&(value))

// Makes the compiler check and use a value in one register, so that the verifier keeps its bounds.
#define opaque(value) asm volatile("" : "+r"(value))

// `length` if it is from 1 to `most`, and otherwise 0. An older verifier learns nothing from "not zero".
INLINE __u64 bounded(__u64 length, __u32 most) {
  length -= 1;
  opaque(length);
  if (length >= most) return 0;
  opaque(length);
  length += 1;
  opaque(length);
  return length;
}

INLINE __u64 mix(__u64 value) {
  value *= 0x9e3779b97f4a7c15;
  return value ^ value >> 32;
}

// One of `count` slots, a power of two, by all bits of the value.
INLINE __u32 slot_among(__u64 value, __u32 count) {
  return value * 0x9e3779b97f4a7c15 / (-1ull / count + 1);
}

#define UNAVAILABLE 0xffffffffu
#define SECOND 1000000000ull

enum { LOOP_ON, LOOP_END };

// What a bpf_loop callback returns for a subprogram's result. The verifier wants it to be 0 or 1, and a
// compiler that can see this for itself would leave out the test.
INLINE long loop_verdict(int result) {
  opaque(result);
  return result ? LOOP_END : LOOP_ON;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
