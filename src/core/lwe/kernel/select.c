/* Choosing a kernel at run time. */
#include <stdatomic.h>

#include "base.h"
#include "kernel.h"

static const kernel *const fastest_first[] = {ALL_KERNELS};
static const kernel *_Atomic selected;

static const kernel *
supported_kernel(size_t index)
{
	for (size_t i = 0; i < COUNT_OF(fastest_first); i++)
		if (fastest_first[i]->supported() && index-- == 0)
			return fastest_first[i];
	return NULL;
}

const kernel *
kernel_in_use(void)
{
	const kernel *none = NULL;

	if (selected == NULL)
		atomic_compare_exchange_strong(&selected, &none, supported_kernel(0));
	return selected;
}

const char *
ue_kernel_name(void)
{
	return kernel_in_use()->name;
}

const char *
ue_kernel_available(size_t index)
{
	const kernel *found = supported_kernel(index);

	return found == NULL ? NULL : found->name;
}

ue_result
ue_kernel_select(const char *name)
{
	const kernel *candidate;

	for (size_t i = 0; (candidate = supported_kernel(i)) != NULL; i++)
	{
		if (strcmp(name, "auto") == 0 || strcmp(name, candidate->name) == 0)
		{
			selected = candidate;
			return UE_OK;
		}
	}
	return FAIL(UE_ERR_ARGUMENT, "this CPU runs no kernel of that name");
}
