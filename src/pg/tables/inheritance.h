/* What a table's place in a tree of partitions or children means for updating and fencing it. */
#ifndef UEPG_INHERITANCE_H
#define UEPG_INHERITANCE_H

#include "columns.h"

typedef struct update_target
{
	const encrypted_table *table; /* locked */
	Oid role;
} update_target;

/*
 * The table that an UPDATE of these rows should name, and the role to run it as.  Statement
 * triggers fire only on the table that is named, so it is the topmost ancestor that has one, if the
 * caller owns that.  Otherwise it is the table itself, as its owner.
 */
update_target choose_update_target(const encrypted_table *table);

bool caller_owns_descendants(Oid relation);

#endif
