// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Steps through a chain of extension headers. The parser and the stripper must agree on every step.
#pragma once

#include "packet.h"

// An option takes at least a byte, so this ends no walk early.
#define MAX_STEPS (MAX_PAYLOAD + 1)

struct extension_header {
  __u8 next_header;
  __u8 length;
  union {
    __be16 fragment;
    struct {
      __u8 routing_type;
      __u8 segments_left;
    };
  };
};

INLINE bool has_options(__u8 header_type) {
  return header_type == HOP_BY_HOP || header_type == DESTINATION;
}

INLINE bool is_extension(__u8 type) {
  return has_options(type) || type == ROUTING || type == FRAGMENT || type == AUTHENTICATION ||
         type == MOBILITY || type == HOST_IDENTITY || type == SHIM6;
}

INLINE __u32 extension_length(__u8 type, const struct extension_header *header) {
  if (type == FRAGMENT) return FRAGMENT_LENGTH;
  return type == AUTHENTICATION ? (header->length + 2) * 4 : (header->length + 1) * 8;
}

INLINE bool is_later_fragment(const struct extension_header *header) {
  return header->fragment & bpf_htons(0xfff8);
}

INLINE bool has_more_fragments(const struct extension_header *header) {
  return header->fragment & bpf_htons(1);
}

// Loads the bytes from `offset` on, or as many as there are before `end`. The others keep their value.
INLINE __u32 load_available(frame_t *frame, __u32 offset, __u32 end, void *to, __u32 wanted) {
  __u64 length = offset < end ? end - offset : 0;
  length = bounded(length < wanted ? length : wanted, wanted);
  return length && !frame_load(frame, offset, to, length) ? length : 0;
}

// Fills a variable from the frame, directly if it can. The zeroing is for the verifier of Linux 6.18, which
// can lose track of a stack slot that the program writes on one path and only a helper on the other.
#define frame_copy(frame, offset, to)                                               \
  ({                                                                                \
    const typeof(*(to)) *direct = frame_peek(frame, (__u8)(offset), sizeof(*(to))); \
    bool copied = direct && (offset) <= 0xff;                                       \
    if (copied) {                                                                   \
      *(to) = *direct;                                                              \
    } else {                                                                        \
      __builtin_memset(to, 0, sizeof(*(to)));                                       \
      copied = !frame_load(frame, offset, to, sizeof(*(to)));                       \
    }                                                                               \
    copied;                                                                         \
  })

INLINE __u32 option_length(const struct ioam_option *option) {
  return option->type == OPTION_PAD1 ? 1 : option->length + 2;
}

INLINE bool is_padding(const struct ioam_option *option) {
  return option->type <= OPTION_PADN;
}

INLINE bool is_dex(const struct ioam_option *option) {
  return is_ioam(option->type) && option->length >= 2 && option->ioam_type == IOAM_DEX;
}
