#include "inheritance.h"

#include "access/htup_details.h"
#include "catalog/pg_inherits.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "base/execute.h"

/* It spares the lock on a parent that has none. */
static bool
may_have_triggers(Oid relation)
{
	HeapTuple tuple = SearchSysCache1(RELOID, ObjectIdGetDatum(relation));
	bool may_have = tuple != NULL && ((Form_pg_class) GETSTRUCT(tuple))->relhastriggers;

	if (tuple != NULL)
		ReleaseSysCache(tuple);
	return may_have;
}

/* A child has all of its parent's, and may have more. */
static bool
has_columns_of(const encrypted_table *ancestor, const encrypted_table *table)
{
	return list_length(ancestor->columns) == list_length(table->columns);
}

/*
 * Planning an UPDATE of a tree can run code of each table's owner.  So it runs as the owner whose
 * rights all the others have; InvalidOid if there is none, or if a table is on another server.
 */
static Oid
weakest_owner(const encrypted_table *root)
{
	List *tree = find_all_inheritors(root->oid, RowExclusiveLock, NULL);
	Oid weakest = root->owner;

	foreach_oid (member, tree)
	{
		Oid owner = relation_owner(member);

		if (get_rel_relkind(member) == RELKIND_FOREIGN_TABLE)
			return InvalidOid;
		if (has_privs_of_role(owner, weakest))
			continue;
		if (!has_privs_of_role(weakest, owner))
			return InvalidOid;
		weakest = owner;
	}
	return weakest;
}

update_target
choose_update_target(const encrypted_table *table)
{
	for (int i = list_length(table->ancestors) - 1; i >= 0; i--)
	{
		Oid relation = list_nth_oid(table->ancestors, i);
		const encrypted_table *ancestor =
			may_have_triggers(relation) && caller_owns(relation)
				? lock_encrypted_table(table->schema, relation, RowExclusiveLock)
				: NULL;

		if (ancestor == NULL || !caller_owns(relation) || !ancestor->has_update_statement_trigger ||
			ancestor->unwritable != NULL || !has_columns_of(ancestor, table))
			continue;

		Oid role = weakest_owner(ancestor);

		if (OidIsValid(role))
			return (update_target){ancestor, role};
	}
	return (update_target){table, table->owner};
}

bool
caller_owns_descendants(Oid relation)
{
	List *tree = find_all_inheritors(relation, NoLock, NULL);

	foreach_oid (member, tree)
		if (!caller_owns(member))
			return false;
	return true;
}
