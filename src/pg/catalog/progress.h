/* A call's row in ue_rotations, which the view ue_progress shows. */
#ifndef UEPG_PROGRESS_H
#define UEPG_PROGRESS_H

#include "base/errors.h"

typedef struct progress
{
	Oid schema;
	/* Also an advisory lock that the call holds, which tells running from interrupted. */
	uint64 id;
	int64 rotated;
} progress;

/* Takes the lock; advisory_unlock() must follow, on error too. */
progress progress_claim(Oid schema);

/* The token is NULL for a call that has several. */
void progress_start(const progress *p, const ue_info *token);
/* rotated_now is what this transaction adds, if it commits. */
void progress_report(const progress *p, int64 rotated_now, const char *table, int64 blocks_done,
					 int64 blocks_total);
/* remaining is -1 if it is unknown. */
void progress_finish(const progress *p, const char *outcome, int64 remaining);

#endif
