#include "access.h"

#include "miscadmin.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"

#include "base/execute.h"

bool
caller_may_read(const encrypted_table *table, const encrypted_column *column)
{
	return pg_namespace_aclcheck(get_rel_namespace(table->oid), GetUserId(), ACL_USAGE) ==
			   ACLCHECK_OK &&
		   check_enable_rls(table->oid, InvalidOid, true) != RLS_ENABLED &&
		   (pg_class_aclcheck(table->oid, GetUserId(), ACL_SELECT) == ACLCHECK_OK ||
			pg_attribute_aclcheck(table->oid, column->number, GetUserId(), ACL_SELECT) ==
				ACLCHECK_OK);
}

bool
caller_may_count(const encrypted_table *table, const encrypted_column *column)
{
	return caller_owns(table->oid) || caller_may_read(table, column);
}

const char *
owner_name(const encrypted_table *table)
{
	const char *name = GetUserNameFromId(table->owner, true);

	return name != NULL ? name : "(dropped)";
}

const char *
read_obstacle(const encrypted_table *table)
{
	/* Reading it as its owner would borrow the owner's login on the other server. */
	if (table->kind == RELKIND_FOREIGN_TABLE && !caller_owns(table->oid))
		return psprintf("The table is a foreign table of another role. Connect as role \"%s\".",
						owner_name(table));
	return table->unreadable;
}

const char *
rewrite_obstacle(const encrypted_table *table, const encrypted_column *column)
{
	if (table->kind == RELKIND_MATVIEW)
		return psprintf("The column is in a materialized view. Its owner must run REFRESH "
						"MATERIALIZED VIEW %s once its sources are rotated.",
						table->name);
	if (table->kind == RELKIND_FOREIGN_TABLE)
		return "The column is in a foreign table. Rotate it on the server that stores it: give "
			   "that server to \"ue rotate\" as another -d.";
	if (column->shape == SHAPE_NESTED)
		return "The ciphertexts lie inside a composite, a range or an inner array. UPDATE those "
			   "fields with ue_update() and a token from \"ue token\".";
	if (column->generated)
		return "A generated column changes only with its source. Rotate the source.";
	if (!caller_owns(table->oid))
		return psprintf("Rotating the column needs the rights of the table's owner: rotate it "
						"as role \"%s\".",
						owner_name(table));
	return table->unwritable != NULL ? table->unwritable : table->unreadable;
}

void
refuse_to_read(const encrypted_table *table, const char *obstacle)
{
	ereport(ERROR, errcode(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE),
			errmsg("cannot read %s", table->name), errdetail("%s", obstacle));
}
