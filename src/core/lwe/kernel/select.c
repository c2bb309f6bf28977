#include "kernel.h"

const kernel *const lwe_kernels[N_INSTRUCTION_SETS] = {
#if defined(__x86_64__)
	[CPU_AVX512_VNNI] = &kernel_vnni,
	[CPU_AVX2] = &kernel_avx2,
#elif defined(__aarch64__)
	[CPU_NEON_DOT] = &kernel_neon_dot,
	[CPU_NEON] = &kernel_neon,
#endif
	[CPU_PORTABLE] = &kernel_portable,
};

const kernel *
kernel_in_use(void)
{
	return lwe_kernels[instructions_in_use()];
}
