#include "columns.h"

#include "access/relation.h"
#include "access/tableam.h"
#include "access/xlog.h"
#include "catalog/pg_inherits.h"
#include "catalog/pg_publication.h"
#include "rewrite/rewriteDefine.h"
#include "storage/bufmgr.h"
#include "storage/lmgr.h"
#include "utils/snapmgr.h"

#include "base/array.h"
#include "base/catalog_scan.h"
#include "base/extension.h"

const storage *local_storage;
const cluster_operations *cluster;

List *
relations_with_ciphertext(Oid schema, Snapshot snapshot)
{
	bool is_dirty = snapshot->snapshot_type == SNAPSHOT_DIRTY;
	shape_search search = {extension_type(schema, "ue_ciphertext"), is_dirty ? NULL : snapshot};
	catalog_scan scan = catalog_scan_all(AttributeRelationId, snapshot);
	const FormData_pg_attribute *column;
	List *found = NIL;

	while ((column = catalog_scan_next(&scan)) != NULL)
		if ((!is_dirty || TransactionIdIsValid(snapshot->xmin)) &&
			shape_of(column->atttypid, &search) != SHAPE_NONE)
			found = lappend_oid(found, column->attrelid);
	list_sort(found, list_oid_cmp);
	list_deduplicate_oid(found);
	return found;
}

bool
encrypted_columns_are_being_added(Oid schema)
{
	SnapshotData dirty;

	InitDirtySnapshot(dirty);
	return relations_with_ciphertext(schema, &dirty) != NIL;
}

static void
add_columns(encrypted_table *table, Snapshot snapshot)
{
	shape_search search = {table->ciphertext_type, snapshot};
	catalog_scan scan = catalog_scan_by_oid(AttributeRelationId, AttributeRelidNumIndexId,
											Anum_pg_attribute_attrelid, table->oid, snapshot);
	const FormData_pg_attribute *attribute;

	/* A dropped column has no type. */
	while ((attribute = catalog_scan_next(&scan)) != NULL)
	{
		shape found = shape_of(attribute->atttypid, &search);

		if (found == SHAPE_NONE)
			continue;

		encrypted_column *column = palloc(sizeof *column);

		*column = (encrypted_column){attribute->attnum, pstrdup(NameStr(attribute->attname)),
									 attribute->atttypid, found, attribute->attgenerated != 0};
		table->columns = lappend(table->columns, column);
	}
	table->has_lost_field = search.met_dropped_field;
}

static List *
ancestors_of(Oid relation, Snapshot snapshot)
{
	List *family = list_make1_oid(relation);

	for (int i = 0; i < list_length(family); i++)
	{
		catalog_scan scan =
			catalog_scan_by_oid(InheritsRelationId, InheritsRelidSeqnoIndexId,
								Anum_pg_inherits_inhrelid, list_nth_oid(family, i), snapshot);
		const FormData_pg_inherits *link;

		while ((link = catalog_scan_next(&scan)) != NULL)
			family = list_append_unique_oid(family, link->inhparent);
	}
	return list_delete_first(family);
}

static encrypted_table *
describe(Oid schema, Oid relation, Snapshot snapshot, bool with_ancestors)
{
	catalog_scan scan = catalog_scan_by_oid(RelationRelationId, ClassOidIndexId, Anum_pg_class_oid,
											relation, snapshot);
	encrypted_table *table = palloc0(sizeof *table);
	const FormData_pg_class *class;

	while ((class = catalog_scan_next(&scan)) != NULL)
		*table = (encrypted_table){.oid = relation,
								   .kind = class->relkind,
								   .owner = class->relowner,
								   .filenode = class->relfilenode,
								   .estimated_blocks = class->relpages,
								   .is_populated = class->relispopulated};
	if (table->kind != RELKIND_RELATION && table->kind != RELKIND_PARTITIONED_TABLE &&
		table->kind != RELKIND_MATVIEW && table->kind != RELKIND_FOREIGN_TABLE)
		return NULL;
	table->name = relation_name(relation);
	table->storage = table->kind == RELKIND_RELATION && cluster->keeps_rows_of(relation, snapshot)
						 ? cluster->storage
						 : local_storage;
	table->schema = schema;
	table->ciphertext_type = extension_type(schema, "ue_ciphertext");
	add_columns(table, snapshot);
	table->ancestors = with_ancestors ? ancestors_of(relation, snapshot) : NIL;
	return table;
}

static bool
is_under(const encrypted_table *table, Oid relation)
{
	return table->oid == relation || list_member_oid(table->ancestors, relation);
}

static bool
is_chosen(const encrypted_table *table, chosen_tables chosen, const List *shards)
{
	if (list_member_oid(shards, table->oid))
		return list_member_oid(chosen.oids, table->oid);
	if (table->kind == RELKIND_FOREIGN_TABLE && list_member_oid(chosen.left_out, table->oid))
		return false;
	foreach_oid (relation, chosen.oids)
		if (is_under(table, relation))
			return true;
	return chosen.all;
}

List *
list_encrypted_tables(Oid schema, chosen_tables chosen, Snapshot snapshot)
{
	List *tables = NIL;

	snapshot = RegisterSnapshot(snapshot);

	List *relations = relations_with_ciphertext(schema, snapshot);
	List *shards = cluster->shards_here();

	foreach_oid (relation, relations)
	{
		encrypted_table *table = describe(schema, relation, snapshot, true);

		if (table != NULL && is_chosen(table, chosen, shards))
			tables = lappend(tables, table);
	}
	UnregisterSnapshot(snapshot);
	return tables;
}

static bool
any_is_under(const List *tables, Oid relation)
{
	foreach_ptr (const encrypted_table, table, tables)
		if (is_under(table, relation))
			return true;
	return false;
}

static List *
oids_in(const unpacked_array *array)
{
	List *oids = NIL;

	if (array->count < array->slots)
		ereport(ERROR, errcode(ERRCODE_NULL_VALUE_NOT_ALLOWED),
				errmsg("the list of tables must not contain nulls"), errhidesecrets());
	for (int i = 0; i < array->count; i++)
		oids = lappend_oid(oids, DatumGetObjectId(array->values[i]));
	return oids;
}

chosen_tables
chosen_tables_argument(FunctionCallInfo fcinfo, int argument)
{
	if (PG_ARGISNULL(argument))
		return ALL_TABLES;

	unpacked_array array = array_unpack(PG_GETARG_DATUM(argument));
	chosen_tables chosen = {.oids = oids_in(&array)};
	List *tables = list_encrypted_tables(extension_schema(fcinfo), chosen, GetLatestSnapshot());

	foreach_oid (relation, chosen.oids)
		if (!any_is_under(tables, relation))
			ereport(
				ERROR, errcode(ERRCODE_WRONG_OBJECT_TYPE),
				errmsg("%s is not a table with a ue_ciphertext column", relation_name(relation)),
				errhidesecrets());
	return chosen;
}

chosen_tables
all_tables_but_argument(FunctionCallInfo fcinfo, int argument)
{
	require_argument(fcinfo, argument, "list of tables");

	unpacked_array array = array_unpack(PG_GETARG_DATUM(argument));

	return (chosen_tables){.all = true, .left_out = oids_in(&array)};
}

static bool
publishes_without_identity(Relation relation)
{
	PublicationDesc published;

	if (relation->rd_rel->relkind != RELKIND_RELATION)
		return false;
	RelationBuildPublicationDesc(relation, &published);
	return !published.rf_valid_for_update || !published.cols_valid_for_update ||
		   (published.pubactions.pubupdate &&
			relation->rd_rel->relreplident != REPLICA_IDENTITY_FULL &&
			!OidIsValid(RelationGetReplicaIndex(relation)));
}

static const char *
update_obstacle(Relation relation)
{
	const RuleLock *rules = relation->rd_rules;

	for (int i = 0; rules != NULL && i < rules->numLocks; i++)
		if (rules->rules[i]->event == CMD_UPDATE && rules->rules[i]->enabled != RULE_DISABLED)
			return "The table has a rule on UPDATE: disable that rule meanwhile.";
	if (publishes_without_identity(relation))
		return "The table is in a publication, and has no replica identity that suits it: set one "
			   "with ALTER TABLE, or change the publication's columns or row filter.";
	return cluster->update_obstacle(relation);
}

static void
add_locked_facts(encrypted_table *table, Relation relation)
{
	const TriggerDesc *triggers = relation->trigdesc;

	if (RELATION_IS_OTHER_TEMP(relation))
		table->unreadable =
			"The table is a temporary table of another session. Drop it there, or end that "
			"session.";
	else if (RecoveryInProgress() && !RelationIsPermanent(relation))
		table->unreadable = "The table is unlogged, and this server is a standby. Connect to "
							"the primary.";
	else if (table->storage->is_remote && CheckRelationLockedByMe(relation, RowExclusiveLock, true))
		table->unreadable =
			"This transaction has written to the table, and its shards do not show those writes "
			"yet. Commit first.";
	table->has_children = relation->rd_rel->relhassubclass;
	table->has_tid_ranges =
		relation->rd_tableam != NULL && relation->rd_tableam->scan_set_tidrange != NULL;
	table->has_triggers = triggers != NULL;
	table->has_update_statement_trigger =
		triggers != NULL &&
		(triggers->trig_update_before_statement || triggers->trig_update_after_statement);
	table->unwritable = update_obstacle(relation);
}

encrypted_table *
lock_encrypted_table(Oid schema, Oid relation, LOCKMODE lock)
{
	Relation opened = try_relation_open(relation, lock);

	if (opened == NULL)
		return NULL;

	Snapshot now = RegisterSnapshot(GetLatestSnapshot());
	encrypted_table *table = describe(schema, relation, now, true);

	if (table != NULL)
		add_locked_facts(table, opened);
	UnregisterSnapshot(now);
	relation_close(opened, NoLock);
	return table;
}

bool
snapshot_can_read(Snapshot snapshot, const encrypted_table *table)
{
	const encrypted_table *then = describe(table->schema, table->oid, snapshot, false);
	bool is_remote = table->kind == RELKIND_RELATION && cluster->keeps_rows_of(table->oid, NULL);
	bool same = then != NULL && then->filenode == table->filenode && !then->has_lost_field &&
				then->storage == table->storage && table->storage->is_remote == is_remote &&
				list_length(then->columns) == list_length(table->columns);

	for (int i = 0; same && i < list_length(table->columns); i++)
		same = column_at(then, i)->number == column_at(table, i)->number;
	return same;
}

meant_objects
meaning_table(const encrypted_table *table)
{
	meant_objects means = {{table->oid}};

	for (int i = 0; i < list_length(table->columns); i++)
	{
		const encrypted_column *column = column_at(table, i);
		meant_column *meant = palloc(sizeof *meant);

		*meant = (meant_column){column->number, column->name, column->type};
		means.columns = lappend(means.columns, meant);
	}
	return means;
}

BlockNumber
blocks_in(const encrypted_table *table)
{
	Relation opened = relation_open(table->oid, NoLock);
	BlockNumber blocks = RelationGetNumberOfBlocks(opened);

	relation_close(opened, NoLock);
	return blocks;
}
