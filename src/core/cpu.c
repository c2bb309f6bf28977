#include <stdatomic.h>
#include <sys/auxv.h>

#include "base.h"
#include "cpu.h"

static const char *const names[N_INSTRUCTION_SETS] = {
#if defined(__x86_64__)
	[CPU_AVX512_VNNI] = "avx512-vnni",
	[CPU_AVX2] = "avx2",
#elif defined(__aarch64__)
	[CPU_NEON_DOT] = "neon-dot",
	[CPU_NEON] = "neon",
#endif
	[CPU_PORTABLE] = "portable",
};

static _Atomic instruction_set selected = N_INSTRUCTION_SETS;

bool
cpu_runs(instruction_set set)
{
#if defined(__x86_64__)
	if (set == CPU_AVX512_VNNI)
		return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("avx512bw") &&
			   __builtin_cpu_supports("avx512vnni");
	if (set == CPU_AVX2)
		return __builtin_cpu_supports("avx2");
#elif defined(__aarch64__)
	if (set == CPU_NEON_DOT)
		return (getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0;
#endif
	return set < N_INSTRUCTION_SETS;
}

const char *
instruction_set_name(instruction_set set)
{
	return set < N_INSTRUCTION_SETS ? names[set] : NULL;
}

/* N_INSTRUCTION_SETS past the last that the CPU runs. */
static instruction_set
available(size_t index)
{
	instruction_set set = 0;

	while (set < N_INSTRUCTION_SETS && !(cpu_runs(set) && index-- == 0))
		set++;
	return set;
}

instruction_set
instructions_in_use(void)
{
	instruction_set none = N_INSTRUCTION_SETS;

	if (selected == none)
		atomic_compare_exchange_strong(&selected, &none, available(0));
	return selected;
}

const char *
ue_kernel_name(void)
{
	return instruction_set_name(instructions_in_use());
}

const char *
ue_kernel_available(size_t index)
{
	return instruction_set_name(available(index));
}

ue_result
ue_kernel_select(const char *name)
{
	for (instruction_set set = 0; set < N_INSTRUCTION_SETS; set++)
	{
		if (cpu_runs(set) && (strcmp(name, "auto") == 0 || strcmp(name, names[set]) == 0))
		{
			selected = set;
			return UE_OK;
		}
	}
	return FAIL(UE_ERR_ARGUMENT, "this CPU runs no kernel of that name");
}
