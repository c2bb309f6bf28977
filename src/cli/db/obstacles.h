/* What stands in the way of rewriting a column, or of swapping it for another. */
#ifndef UE_CLI_DB_OBSTACLES_H
#define UE_CLI_DB_OBSTACLES_H

#include "column.h"

/* Each dies, naming all that it finds.  A copy needs all that rewriting does. */
void refuse_obstacles_to_rewriting(const table *t, const column *c);
void refuse_obstacles_to_copying(const table *t, const column *c);

/* Sentences, each on a line of its own.  It starts zeroed. */
typedef struct obstacle_list
{
	text lines;
	int count;
} obstacle_list;

void add_obstacle(obstacle_list *list, const char *sentence);
/*
 * The array has the names of the columns that jobs have added.  With SQL of 1.2 or later, views and
 * indexes are left out, since the server decides about those.
 */
void add_obstacles_to_swapping(obstacle_list *list, const table *t, const column *c,
							   const char *added);

/* They fire for each row that is written, and nobody can tell what their code expects. */
void warn_of_triggers(const table *t);

#endif
