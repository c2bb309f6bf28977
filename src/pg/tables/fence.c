#include "fence.h"

#include "catalog/pg_constraint.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"
#include "base/extension.h"

bool
fences_are_alike(const fence *a, const fence *b)
{
	return a->is_fixed == b->is_fixed && (!a->is_fixed || key_is_exactly(&a->key, &b->key));
}

static const char *
function_name(bool is_fixed)
{
	return is_fixed ? "ue_fence" : "ue_passes_fence";
}

static Oid
fence_function(Oid schema, bool is_fixed)
{
	return extension_function(schema, function_name(is_fixed),
							  (Oid[]){ANYELEMENTOID, TEXTOID, INT8OID, TEXTOID},
							  is_fixed ? N_FENCE_ARGS : 1);
}

static bool
read_constant(Datum *value, const FuncExpr *call, int argument)
{
	const Const *constant = list_nth(call->args, argument);

	if (!IsA(constant, Const) || constant->constisnull)
		return false;
	*value = constant->constvalue;
	return true;
}

static bool
read_fixed_key(ue_key_name *key, const FuncExpr *call)
{
	Datum keyring, epoch, key_id;

	return read_constant(&keyring, call, FENCE_KEYRING) &&
		   read_constant(&epoch, call, FENCE_EPOCH) && read_constant(&key_id, call, FENCE_KEY_ID) &&
		   key_from_columns(key, TextDatumGetCString(keyring), DatumGetInt64(epoch),
							TextDatumGetCString(key_id));
}

List *
fences_of(Oid schema, Oid relation)
{
	Oid fixed = fence_function(schema, true);
	Oid lasting = extension_keeps_records(schema) ? fence_function(schema, false) : InvalidOid;
	catalog_scan scan =
		!OidIsValid(relation)
			? catalog_scan_all(ConstraintRelationId, NULL)
			: catalog_scan_by_oid(ConstraintRelationId, ConstraintRelidTypidNameIndexId,
								  Anum_pg_constraint_conrelid, relation, NULL);
	const FormData_pg_constraint *constraint;
	List *fences = NIL;

	while ((constraint = catalog_scan_next(&scan)) != NULL)
	{
		const FuncExpr *call =
			(FuncExpr *) catalog_scan_expression(&scan, Anum_pg_constraint_conbin);

		if (call == NULL || !IsA(call, FuncExpr) ||
			(call->funcid != fixed && call->funcid != lasting) || !IsA(linitial(call->args), Var))
			continue;

		fence *found = palloc(sizeof *found);

		*found = (fence){.constraint = constraint->oid,
						 .name = pstrdup(NameStr(constraint->conname)),
						 .column = linitial_node(Var, call->args)->varattno,
						 .is_fixed = call->funcid == fixed,
						 .validated = constraint->convalidated,
						 .inheritable = !constraint->connoinherit,
						 .inherited = constraint->coninhcount > 0};
		if (!found->is_fixed || read_fixed_key(&found->key, call))
			fences = lappend(fences, found);
	}
	return fences;
}

bool
is_fully_fenced(const encrypted_table *table, const fence *like)
{
	List *fences = fences_of(table->schema, table->oid);
	Bitmapset *fenced = NULL;

	foreach_ptr (const fence, f, fences)
		if (f->validated && f->column > 0 && fences_are_alike(f, like))
			fenced = bms_add_member(fenced, f->column);
	for (int i = 0; i < list_length(table->columns); i++)
		if (!bms_is_member(column_at(table, i)->number, fenced))
			return false;
	/* A foreign table inherits constraints, but nothing enforces them. */
	return table->kind != RELKIND_FOREIGN_TABLE;
}

bool
is_retired_here(Oid schema, const ue_key_name *key)
{
	const oldest_key *oldest = oldest_key_of(schema, key, GetLatestSnapshot());

	return oldest != NULL && oldest->is_proved && key_is_exactly(&oldest->key, key);
}

bool
retirement_is_proved(Oid schema, const List *keys)
{
	foreach_ptr (const ue_key_name, key, keys)
		if (!is_retired_here(schema, key))
			return false;
	return cluster->has_retired(schema, keys);
}

void
fence_grant_execute(Oid schema, const fence *f)
{
	extension_grant_execute(fence_function(schema, f->is_fixed));
}

/* These changes evaluate nothing but the fence, so no code of the owner's runs as the caller. */
static void
alter_table(Oid relation, const char *change)
{
	hold_schema_name(get_rel_namespace(relation));
	execute_utility(GetUserId(), psprintf("ALTER TABLE %s %s", relation_name(relation), change));
}

static bool
name_is_taken(const List *tree, const char *name)
{
	foreach_oid (member, tree)
		if (OidIsValid(get_relation_constraint_oid(member, name, true)))
			return true;
	return false;
}

/* The name is all that a stale writer's error has to explain itself with. */
static const char *
choose_name(Oid relation, const char *column, const fence *f)
{
	List *tree = find_all_inheritors(relation, NoLock, NULL);
	const char *demand = f->is_fixed ? psprintf("needs_epoch_%u_of_%s", f->key.epoch,
												ue_key_to_text(&f->key).keyring)
									 : "refuses_retired_keys";
	const char *name = makeObjectName("ue_fence", column, demand);

	for (int i = 2; name_is_taken(tree, name); i++)
		name = makeObjectName("ue_fence", column, psprintf("%s_%d", demand, i));
	return name;
}

const fence *
fence_named(Oid schema, Oid relation, const char *name)
{
	foreach_ptr (fence, f, fences_of(schema, relation))
		if (strcmp(f->name, name) == 0)
			return f;
	return NULL;
}

const fence *
fence_add(Oid schema, Oid relation, const char *column, const fence *f)
{
	const char *name = f->name != NULL ? f->name : choose_name(relation, column, f);
	const char *function = function_name(f->is_fixed);
	ue_key_text key = ue_key_to_text(&f->key);
	const char *constants =
		f->is_fixed
			? psprintf(", '%s'::pg_catalog.text, '%u'::pg_catalog.int8, '%s'::pg_catalog.text",
					   key.keyring, f->key.epoch, key.id)
			: "";

	fence_grant_execute(schema, f);
	hold_schema_name(schema);
	alter_table(relation,
				psprintf("ADD CONSTRAINT %s CHECK (%s(%s%s)) %s NOT VALID", quote_identifier(name),
						 extension_name(schema, function), quote_identifier(column), constants,
						 f->inheritable ? "" : "NO INHERIT"));

	const fence *added = fence_named(schema, relation, name);

	if (added == NULL)
		ereport(
			ERROR, errcode(ERRCODE_AMBIGUOUS_FUNCTION),
			errmsg("another function named %s hides the extension's own", function),
			errhint(
				"Drop it, and let no untrusted role create objects in the extension's schema."));
	return added;
}

/* It may have been read before the table was locked. */
static void
alter_fence(Oid relation, const fence *f, const char *verb, const char *rest)
{
	if (get_relation_constraint_oid(relation, f->name, true) != f->constraint)
		fail_for_change("a fence");
	alter_table(relation, psprintf("%s CONSTRAINT %s%s", verb, quote_identifier(f->name), rest));
}

void
fence_validate(Oid relation, const fence *f)
{
	alter_fence(relation, f, "VALIDATE", "");
}

void
fence_rename(Oid relation, const fence *f, const char *name)
{
	if (name == NULL)
		name = choose_name(relation, get_attname(relation, f->column, false), f);
	alter_fence(relation, f, "RENAME", psprintf(" TO %s", quote_identifier(name)));
}

void
fence_drop(Oid relation, const fence *f)
{
	alter_fence(relation, f, "DROP", "");
}
