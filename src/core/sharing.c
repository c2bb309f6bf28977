/*
 * A child can have its parent's id, in a new PID namespace, and a bare clone() runs no handler of
 * fork().  So the generation lies in a page that the kernel clears in every child.  The handler and
 * the id serve where a kernel or an emulator does not.
 */
#include <pthread.h>
#include <sys/mman.h>
#include <unistd.h>

#include "sharing.h"

typedef _Atomic uint64_t generation;

static generation *_Atomic current;
static generation latest;

static void
forget_generation(void)
{
	if (current != NULL)
		*current = 0;
}

/* Two threads may both register the handler, which does no harm. */
static ue_result
start_watching(void)
{
	generation *none = NULL;
	generation *page =
		mmap(NULL, sizeof *page, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (page == MAP_FAILED)
		return OUT_OF_MEMORY();
	(void) madvise((void *) page, sizeof *page, MADV_WIPEONFORK);
	if (pthread_atfork(NULL, NULL, forget_generation) != 0 ||
		!atomic_compare_exchange_strong(&current, &none, page))
		(void) munmap((void *) page, sizeof *page);
	return current == NULL ? OUT_OF_MEMORY() : UE_OK;
}

ue_result
identify_process(process_identity *identity)
{
	uint64_t unset = 0;

	if (current == NULL)
		TRY(start_watching());
	if (*current == 0)
		atomic_compare_exchange_strong(current, &unset, ++latest);
	*identity = (process_identity){*current, getpid()};
	return UE_OK;
}
