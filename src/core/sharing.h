/* What makes libue's objects safe among threads and forks, even where they are misused. */
#ifndef UE_SHARING_H
#define UE_SHARING_H

#include <stdatomic.h>

#include "base.h"

/* How many handles borrow an object.  It is freed by the last of them and its owner. */
typedef atomic_size_t borrowers;

/* The count is no part of what the object's constness promises. */
static inline void
borrow(const borrowers *count)
{
	atomic_fetch_add((borrowers *) count, 1);
}

static inline bool
is_last_to_let_go(borrowers *count)
{
	return atomic_fetch_sub(count, 1) == 0;
}

/* An error, and not a wait: after a fork, the thread that it would wait for is gone. */
static inline ue_result
start_using(atomic_bool *in_use, const char *handle)
{
	if (atomic_exchange(in_use, true))
		return FAIL(UE_ERR_ARGUMENT, "the %s is in use by another thread: give each its own",
					handle);
	return UE_OK;
}

/* Passes the result on. */
static inline ue_result
stop_using(atomic_bool *in_use, ue_result result)
{
	atomic_store(in_use, false);
	return result;
}

/* What tells a process from those that it was copied from. */
typedef struct process_identity
{
	uint64_t generation;
	int64_t id;
} process_identity;

ue_result identify_process(process_identity *identity);

#endif
