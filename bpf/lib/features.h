// SPDX-License-Identifier: MIT OR GPL-2.0-only
// What this kernel lets the programs do. User space says so as it loads them.
#pragma once

#include "base.h"

const volatile __u32 kernel_features SEC(".rodata.given") = 0;

// The verifier knows the answer, and drops the code that is not needed, with any field that only it reads.
// Linux 6.1 checks every subprogram, called or not, so the question must be asked inside it.
INLINE bool has_feature(enum feature feature) {
  return kernel_features & feature;
}

// On a real-time kernel, one hook may run in the middle of another on the same CPU.
INLINE bool hooks_take_turns(void) {
  return has_feature(FEATURE_SOFTIRQ_LOCK);
}
