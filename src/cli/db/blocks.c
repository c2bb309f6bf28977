#include <inttypes.h>
#include <stdio.h>

#include "blocks.h"
#include "old_sql.h"

rows *
extents_of(database *db, const char *oid)
{
	if (db->minor_version < 2)
		return old_extents_of(db, oid);
	return database_try(
		db, QUERY(format_text("SELECT * FROM %s.ue_extents($1::pg_catalog.regclass)", db->schema),
				  TEXT(oid)));
}

block_walk
walk_blocks(int64_t first, int64_t end, int64_t narrowest, int64_t widest)
{
	return (block_walk){
		.stop = first, .end = end, .width = narrowest, .narrowest = narrowest, .widest = widest};
}

bool
walk_next(block_walk *w)
{
	w->first = w->stop;
	w->stop = w->end - w->first > w->width ? w->first + w->width : w->end;
	w->width = w->width < w->widest / 2 ? 2 * w->width : w->widest;
	(void) snprintf(w->from, sizeof w->from, "%" PRId64, w->first);
	(void) snprintf(w->to, sizeof w->to, "%" PRId64, w->stop);
	return w->first < w->end;
}

void
walk_resume_at(block_walk *w, int64_t block)
{
	int64_t width = 2 * (block - w->first) + 2;

	w->width = width < w->narrowest ? w->narrowest : width > w->widest ? w->widest : width;
	w->stop = block;
}
