#include "columns.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/relation.h"
#include "access/table.h"
#include "catalog/pg_inherits.h"
#include "miscadmin.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/rls.h"
#include "utils/snapmgr.h"
#include "utils/syscache.h"

#include "base/array.h"
#include "base/extension.h"

static Oid
ciphertext_type_in(Oid schema)
{
	return extension_type(schema, "ue_ciphertext");
}

static bool
holds_rows(Oid relation)
{
	char kind = get_rel_relkind(relation);

	return kind == RELKIND_RELATION || kind == RELKIND_MATVIEW || kind == RELKIND_FOREIGN_TABLE;
}

/* With a dirty snapshot, it gives only the relations whose columns are still uncommitted. */
static List *
relations_with_ciphertext(Oid ciphertext_type, Snapshot dirty)
{
	Relation attributes = table_open(AttributeRelationId, AccessShareLock);
	SysScanDesc scan = systable_beginscan(attributes, InvalidOid, false, dirty, 0, NULL);
	List *found = NIL;
	HeapTuple tuple;

	while ((tuple = systable_getnext(scan)) != NULL)
	{
		Form_pg_attribute column = (Form_pg_attribute) GETSTRUCT(tuple);

		CHECK_FOR_INTERRUPTS();
		if (column->attisdropped || column->atttypid < FirstNormalObjectId ||
			(dirty != NULL && !TransactionIdIsValid(dirty->xmin)))
			continue;
		/* A type that is uncommitted too could be anything. */
		if (!SearchSysCacheExists1(TYPEOID, ObjectIdGetDatum(column->atttypid)) ||
			shape_of(column->atttypid, ciphertext_type) != SHAPE_NONE)
			found = lappend_oid(found, column->attrelid);
	}
	systable_endscan(scan);
	table_close(attributes, AccessShareLock);
	list_sort(found, list_oid_cmp);
	list_deduplicate_oid(found);
	return found;
}

bool
tables_are_being_added(Oid schema)
{
	SnapshotData dirty;

	InitDirtySnapshot(dirty);
	return relations_with_ciphertext(ciphertext_type_in(schema), &dirty) != NIL;
}

static List *
with_descendants(ArrayType *chosen, List *encrypted)
{
	unpacked_array array = array_unpack(PointerGetDatum(chosen));
	List *all = NIL;

	if (array.count < array.slots)
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("the list of tables must not contain nulls"), errhidesecrets());
	for (int i = 0; i < array.count; i++)
	{
		Oid relation = DatumGetObjectId(array.values[i]);
		List *family = NIL;
		bool any_encrypted = false;
		ListCell *cell;

		if (holds_rows(relation) || get_rel_relkind(relation) == RELKIND_PARTITIONED_TABLE)
			family = find_all_inheritors(relation, NoLock, NULL);
		foreach (cell, family)
			any_encrypted = any_encrypted || list_member_oid(encrypted, lfirst_oid(cell));
		if (!any_encrypted)
			ereport(ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
					errmsg("%s is not a table with a ue_ciphertext column", table_name(relation)),
					errhidesecrets());
		all = list_concat(all, family);
	}
	return all;
}

List *
tables_find(Oid schema, ArrayType *chosen)
{
	List *encrypted = relations_with_ciphertext(ciphertext_type_in(schema), NULL);
	List *allowed = chosen == NULL ? NIL : with_descendants(chosen, encrypted);
	List *tables = NIL;
	ListCell *cell;

	foreach (cell, encrypted)
		if (holds_rows(lfirst_oid(cell)) &&
			(chosen == NULL || list_member_oid(allowed, lfirst_oid(cell))))
			tables = lappend_oid(tables, lfirst_oid(cell));
	return tables;
}

const char *
table_name(Oid relation)
{
	const char *name = get_rel_name(relation);

	if (name == NULL)
		return psprintf("relation %u", relation);
	return quote_qualified_identifier(get_namespace_name(get_rel_namespace(relation)), name);
}

encrypted_table *
table_open_encrypted(Oid schema, Oid relation, LOCKMODE lock)
{
	Relation opened = try_relation_open(relation, lock);

	if (opened == NULL)
		return NULL;

	TupleDesc attributes = RelationGetDescr(opened);
	encrypted_table *table =
		palloc0(offsetof(encrypted_table, columns) + attributes->natts * sizeof(encrypted_column));

	table->relation = opened;
	table->name = table_name(relation);
	table->owner = opened->rd_rel->relowner;
	table->schema = schema;
	table->ciphertext_type = ciphertext_type_in(schema);
	for (int i = 0; i < attributes->natts; i++)
	{
		Form_pg_attribute attribute = TupleDescAttr(attributes, i);
		shape found = attribute->attisdropped
						  ? SHAPE_NONE
						  : shape_of(attribute->atttypid, table->ciphertext_type);

		if (found != SHAPE_NONE)
			table->columns[table->n_columns++] =
				(encrypted_column){attribute->attnum, pstrdup(NameStr(attribute->attname)),
								   attribute->atttypid, found, attribute->attgenerated != 0};
	}
	return table;
}

void
table_close_encrypted(encrypted_table *table)
{
	relation_close(table->relation, NoLock);
}

Oid
table_owner(Oid relation)
{
	return GetSysCacheOid1(RELOID, Anum_pg_class_relowner, ObjectIdGetDatum(relation));
}

bool
caller_owns(Oid relation)
{
	return has_privs_of_role(GetUserId(), table_owner(relation));
}

bool
caller_sees_all_of(const encrypted_table *table, const encrypted_column *column)
{
	Oid relation = RelationGetRelid(table->relation);

	if (caller_owns(relation))
		return true;
	return check_enable_rls(relation, InvalidOid, true) != RLS_ENABLED &&
		   (pg_class_aclcheck(relation, GetUserId(), ACL_SELECT) == ACLCHECK_OK ||
			pg_attribute_aclcheck(relation, column->number, GetUserId(), ACL_SELECT) ==
				ACLCHECK_OK);
}
