/* What a rotation has left behind, and what to do about it. */
#ifndef UEPG_ROTATE_REPORT_H
#define UEPG_ROTATE_REPORT_H

#include "tables/count.h"
#include "tables/sweep.h"

/* Warns of all that the count found.  Returns how many values remain, or -1 if that is unknown. */
int64 report_table(const token_set *tokens, const table_count *count, const sweep_result *swept);

#endif
