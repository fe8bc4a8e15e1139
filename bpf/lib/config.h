// SPDX-License-Identifier: MIT OR GPL-2.0-only
// Look-ups in the node's configuration. None is a hash map: each is a few loads.
#pragma once

#include "maps.h"

INLINE struct config *active_config(void) {
  __u64 bank = read_once(generation) & 1;
  opaque(bank);
  return &configs.banks[bank];
}

INLINE __u8 slot_of(const struct perfect_hash *hash, __u32 key) {
  return hash->slots[(key * hash->multiplier) >> (32 - SLOT_BITS)];
}

// Null unless the interface is attached.
INLINE const struct interface *find_interface(const struct config *config, __u32 ifindex) {
  const struct interface *found = &config->interfaces[(__u8)ifindex];
  if (unlikely(found->ifindex != ifindex)) {
    found = &config->interfaces[slot_of(&config->interface_hash, ifindex)];
    if (found->ifindex != ifindex) found = NULL;
  }
  opaque(found);
  return found;
}

INLINE const struct ioam_namespace *find_namespace(const struct config *config, __u32 id) {
  if (id == 0) return &config->default_namespace;
  const struct ioam_namespace *found = &config->namespaces[(__u8)id];
  if (unlikely(found->id != id)) {
    found = &config->namespaces[slot_of(&config->namespace_hash, id)];
    if (found->id != id) found = NULL;
  }
  opaque(found);
  return found;
}

INLINE bool knows_namespace(__u32 id) {
  return find_namespace(active_config(), id);
}
