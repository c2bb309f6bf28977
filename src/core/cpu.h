/* The instruction sets that the families have kernels for, and the one that is in use. */
#ifndef UE_CPU_H
#define UE_CPU_H

#include <stdbool.h>

/* The fastest first. */
typedef enum instruction_set
{
#if defined(__x86_64__)
	CPU_AVX512_VNNI,
	CPU_AVX2,
#elif defined(__aarch64__)
	CPU_NEON_DOT,
	CPU_NEON,
#endif
	CPU_PORTABLE,
	N_INSTRUCTION_SETS
} instruction_set;

/* Loops over accumulators must unroll, or the accumulators would live in memory. */
#define UNROLLED _Pragma("GCC unroll 16")
/* clang would take minutes to unroll UBSan's checks. */
#ifdef __clang__
#if __has_feature(undefined_behavior_sanitizer)
#undef UNROLLED
#define UNROLLED
#endif
#endif

#define INLINED static inline __attribute__((always_inline))

bool cpu_runs(instruction_set set);
const char *instruction_set_name(instruction_set set);
instruction_set instructions_in_use(void);

#endif
