/* What stands in the way of rewriting a column, or of swapping it for another. */
#ifndef UE_CLI_DB_OBSTACLES_H
#define UE_CLI_DB_OBSTACLES_H

#include "column.h"

/* Each dies, naming all that it finds. */
void refuse_obstacles_to_rewriting(const table *t, const column *c);
/* An index that also uses the column named ours is the job's own. */
void refuse_obstacles_to_swapping(const table *t, const column *c, const char *ours);

/* They fire for each row that is written, and nobody can tell what their code expects. */
void warn_of_triggers(const table *t);

#endif
