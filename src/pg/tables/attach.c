/*
 * PostgreSQL lets a table join a parent only if it has the parent's CHECK constraints.  This event
 * trigger gives it the parent's fences first, so that ATTACH PARTITION and INHERIT work after a
 * retirement as they did before, unless the table holds a retired value.  It passes on the records
 * of ue encrypt-column too, which are CHECK constraints that are always true.
 *
 * It also drops the fences of a column that stops being encrypted, which would keep the extension
 * from being dropped.
 */
#include "fence.h"

#include "catalog/namespace.h"
#include "catalog/partition.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_inherits.h"
#include "commands/event_trigger.h"
#include "miscadmin.h"
#include "nodes/nodeFuncs.h"
#include "parser/parse_type.h"
#include "storage/lmgr.h"
#include "utils/lsyscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"
#include "base/extension.h"

static bool
can_stand_for(const fence *own, const fence *f, AttrNumber column)
{
	return own->column == column && own->inheritable && fences_are_alike(own, f);
}

/* PostgreSQL pairs constraints by their names, which may have been cut, or outlived a column's. */
static void
copy_fence(Oid schema, const fence *f, const char *column, Oid child)
{
	AttrNumber number = get_attnum(child, column);
	const fence *own = fence_named(schema, child, f->name);

	if (own != NULL && !can_stand_for(own, f, number))
		fence_rename(child, own, NULL);
	foreach_ptr (const fence, twin, fences_of(schema, child))
		if (can_stand_for(twin, f, number) && !twin->inherited &&
			fence_named(schema, child, f->name) == NULL)
			fence_rename(child, twin, f->name);
	own = fence_named(schema, child, f->name);
	fence_validate(child, own != NULL ? own : fence_add(schema, child, column, f));
}

/* Nothing after its "true OR" is ever evaluated, so no code of the owner's runs as the caller. */
static bool
is_record(const FormData_pg_constraint *constraint, const Node *check)
{
	const Const *first = is_orclause(check) ? linitial(((const BoolExpr *) check)->args) : NULL;

	return strncmp(NameStr(constraint->conname), "ue_", strlen("ue_")) == 0 && first != NULL &&
		   IsA(first, Const) && DatumGetBool(first->constvalue);
}

static void
copy_records(Oid parent, Oid child)
{
	catalog_scan scan = catalog_scan_by_oid(ConstraintRelationId, ConstraintRelidTypidNameIndexId,
											Anum_pg_constraint_conrelid, parent, NULL);
	const FormData_pg_constraint *constraint;
	List *additions = NIL;

	while ((constraint = catalog_scan_next(&scan)) != NULL)
	{
		if (is_record(constraint, catalog_scan_expression(&scan, Anum_pg_constraint_conbin)) &&
			!OidIsValid(get_relation_constraint_oid(child, NameStr(constraint->conname), true)))
			additions = lappend(
				additions, psprintf("%s %s", quote_identifier(NameStr(constraint->conname)),
									TextDatumGetCString(DirectFunctionCall1(
										pg_get_constraintdef, ObjectIdGetDatum(constraint->oid)))));
	}
	foreach_ptr (const char, addition, additions)
	{
		LockRelationOid(child, AccessExclusiveLock);
		hold_schema_name(get_rel_namespace(child));
		execute_utility(GetUserId(), psprintf("ALTER TABLE %s ADD CONSTRAINT %s",
											  relation_name(child), addition));
	}
}

/* In the order of the command itself, which is also that of the parent's readers. */
static void
lock_for_attaching(Oid parent)
{
	LockRelationOid(parent, ShareUpdateExclusiveLock);

	Oid by_default = get_default_partition_oid(parent);

	if (OidIsValid(by_default))
		LockRelationOid(by_default, AccessExclusiveLock);
}

/* Whatever else is wrong with the command is left for the command to report. */
static void
copy_fences(Oid schema, const RangeVar *parent_name, const RangeVar *child_name)
{
	Oid parent = RangeVarGetRelid(parent_name, NoLock, true);
	Oid child = RangeVarGetRelid(child_name, NoLock, true);

	if (!OidIsValid(parent) || !OidIsValid(child) || !caller_owns(parent) || !caller_owns(child))
		return;
	if (get_rel_relkind(parent) == RELKIND_PARTITIONED_TABLE)
		lock_for_attaching(parent);
	copy_records(parent, child);
	foreach_ptr (const fence, f, fences_of(schema, parent))
	{
		const char *column = get_attname(parent, f->column, true);

		if (!f->inheritable || column == NULL)
			continue;
		LockRelationOid(child, ShareUpdateExclusiveLock);
		if (get_atttype(child, get_attnum(child, column)) == get_atttype(parent, f->column))
			copy_fence(schema, f, column, child);
	}
}

static bool
drops_constraint(const AlterTableStmt *statement, const char *name)
{
	foreach_ptr (const AlterTableCmd, command, statement->cmds)
		if (command->subtype == AT_DropConstraint && strcmp(command->name, name) == 0)
			return true;
	return false;
}

static void
drop_needless_fences(Oid schema, const AlterTableStmt *statement, const AlterTableCmd *retyping)
{
	Oid table = RangeVarGetRelid(statement->relation, NoLock, true);
	Oid type = LookupTypeNameOid(NULL, castNode(ColumnDef, retyping->def)->typeName, true);
	shape_search search = {extension_type(schema, "ue_ciphertext")};

	if (!OidIsValid(table) || !OidIsValid(type) || !caller_owns(table) ||
		shape_of(type, &search) != SHAPE_NONE ||
		shape_of(get_atttype(table, get_attnum(table, retyping->name)), &search) == SHAPE_NONE)
		return;
	LockRelationOid(table, AccessExclusiveLock);

	List *tree = find_all_inheritors(table, AccessExclusiveLock, NULL);

	foreach_oid (member, tree)
		foreach_ptr (const fence, f, fences_of(schema, member))
			if (!f->inherited && f->column == get_attnum(member, retyping->name) &&
				!drops_constraint(statement, f->name))
				fence_drop(member, f);
}

PG_FUNCTION_INFO_V1(uepg_pass_fences_on);

Datum
uepg_pass_fences_on(PG_FUNCTION_ARGS)
{
	if (!CALLED_AS_EVENT_TRIGGER(fcinfo))
		elog(ERROR, "not called as an event trigger");

	const AlterTableStmt *statement =
		(AlterTableStmt *) ((EventTriggerData *) fcinfo->context)->parsetree;

	for (int i = 0; IsA(statement, AlterTableStmt) && i < list_length(statement->cmds); i++)
	{
		const AlterTableCmd *command = list_nth(statement->cmds, i);

		if (command->subtype == AT_AttachPartition)
			copy_fences(extension_schema(fcinfo), statement->relation,
						((PartitionCmd *) command->def)->name);
		else if (command->subtype == AT_AddInherit)
			copy_fences(extension_schema(fcinfo), (RangeVar *) command->def, statement->relation);
		else if (command->subtype == AT_AlterColumnType)
			drop_needless_fences(extension_schema(fcinfo), statement, command);
	}
	PG_RETURN_VOID();
}
