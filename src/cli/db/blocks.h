/* Where a table's rows are, and the one way to go through them: a window of blocks at a time. */
#ifndef UE_CLI_DB_BLOCKS_H
#define UE_CLI_DB_BLOCKS_H

#include "query.h"

/* The columns of ue_extents(). */
enum
{
	EXTENT_NAME,
	EXTENT_FIRST,
	EXTENT_END,
	EXTENT_IS_REMOTE
};

/* NULL if the database refuses, which it has said. */
rows *extents_of(database *db, const char *oid);

/* The window widens over stretches with nothing to do, and narrows where there is much. */
typedef struct block_walk
{
	/* The window is from first up to stop; also as text, for a query. */
	int64_t first;
	int64_t stop;
	char from[24];
	char to[24];
	int64_t end;
	int64_t width;
	int64_t narrowest;
	int64_t widest;
} block_walk;

block_walk walk_blocks(int64_t first, int64_t end, int64_t narrowest, int64_t widest);
/* Moves the window on.  Returns false at the end. */
bool walk_next(block_walk *w);
/* The work got only as far as this block of the window, so the next one starts there. */
void walk_resume_at(block_walk *w, int64_t block);

#endif
