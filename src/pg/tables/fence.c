#include "fence.h"

#include "catalog/pg_constraint.h"
#include "catalog/pg_inherits.h"
#include "commands/defrem.h"
#include "miscadmin.h"
#include "utils/lsyscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"
#include "base/extension.h"

enum
{
	ARG_VALUE,
	ARG_KEYRING,
	ARG_EPOCH,
	ARG_KEY_ID,
	N_ARGS
};

/* Later epochs pass, so that the next rotation needs no change of the fence. */
bool
fence_excludes(const fence *f, const ue_key_name *key)
{
	ue_key_text printed;

	if (key->epoch > f->epoch)
		return false;
	printed = ue_key_to_text(key);
	return strcmp(printed.keyring, f->keyring) == 0 &&
		   (key->epoch < f->epoch || strcmp(printed.id, f->key_id) != 0);
}

typedef struct inspection
{
	fence fence;
	bool passed;
} inspection;

static void
inspect_value(Datum ciphertext, void *argument)
{
	inspection *i = argument;
	ue_key_name key = datum_info(ciphertext, UE_KIND_CIPHERTEXT).key;

	i->passed = i->passed && !fence_excludes(&i->fence, &key);
}

PG_FUNCTION_INFO_V1(uepg_fence);

Datum
uepg_fence(PG_FUNCTION_ARGS)
{
	inspection i = {.fence = {.keyring = text_to_cstring(PG_GETARG_TEXT_PP(ARG_KEYRING)),
							  .epoch = PG_GETARG_INT64(ARG_EPOCH),
							  .key_id = text_to_cstring(PG_GETARG_TEXT_PP(ARG_KEY_ID))},
					.passed = true};

	visit_values(PG_GETARG_DATUM(ARG_VALUE), get_fn_expr_argtype(fcinfo->flinfo, ARG_VALUE),
				 extension_type(extension_schema(fcinfo), "ue_ciphertext"), inspect_value, &i);
	PG_RETURN_BOOL(i.passed);
}

static Oid
fence_function(Oid schema)
{
	return extension_function(schema, "ue_fence", (Oid[]){ANYELEMENTOID, TEXTOID, INT8OID, TEXTOID},
							  N_ARGS);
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

static fence *
read_fence(const FormData_pg_constraint *constraint, const FuncExpr *call, Oid function)
{
	Datum keyring, epoch, key_id;

	if (call == NULL || !IsA(call, FuncExpr) || call->funcid != function ||
		!IsA(linitial(call->args), Var) || !read_constant(&keyring, call, ARG_KEYRING) ||
		!read_constant(&epoch, call, ARG_EPOCH) || !read_constant(&key_id, call, ARG_KEY_ID))
		return NULL;

	fence *found = palloc(sizeof *found);

	*found = (fence){.constraint = constraint->oid,
					 .name = pstrdup(NameStr(constraint->conname)),
					 .column = linitial_node(Var, call->args)->varattno,
					 .keyring = TextDatumGetCString(keyring),
					 .key_id = TextDatumGetCString(key_id),
					 .epoch = DatumGetInt64(epoch),
					 .validated = constraint->convalidated,
					 .inheritable = !constraint->connoinherit,
					 .inherited = constraint->coninhcount > 0};
	return found;
}

List *
fences_of(Oid schema, Oid relation, const char *keyring)
{
	Oid function = fence_function(schema);
	catalog_scan scan =
		!OidIsValid(relation)
			? catalog_scan_all(ConstraintRelationId, NULL)
			: catalog_scan_by_oid(ConstraintRelationId, ConstraintRelidTypidNameIndexId,
								  Anum_pg_constraint_conrelid, relation, NULL);
	const FormData_pg_constraint *constraint;
	List *fences = NIL;

	while ((constraint = catalog_scan_next(&scan)) != NULL)
	{
		fence *found = read_fence(
			constraint, (FuncExpr *) catalog_scan_expression(&scan, Anum_pg_constraint_conbin),
			function);

		if (found != NULL && (keyring == NULL || strcmp(found->keyring, keyring) == 0))
			fences = lappend(fences, found);
	}
	return fences;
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
	const char *demand = psprintf("needs_epoch_%lld_of_%s", (long long) f->epoch, f->keyring);
	const char *name = makeObjectName("ue_fence", column, demand);

	for (int i = 2; name_is_taken(tree, name); i++)
		name = makeObjectName("ue_fence", column, psprintf("%s_%d", demand, i));
	return name;
}

const fence *
fence_named(Oid schema, Oid relation, const char *name)
{
	foreach_ptr (fence, f, fences_of(schema, relation, NULL))
		if (strcmp(f->name, name) == 0)
			return f;
	return NULL;
}

const fence *
fence_add(Oid schema, Oid relation, const char *column, const fence *f)
{
	const char *name = f->name != NULL ? f->name : choose_name(relation, column, f);

	/* A CHECK runs with the rights of whoever writes. */
	extension_grant_execute(fence_function(schema));
	hold_schema_name(schema);
	alter_table(
		relation,
		psprintf("ADD CONSTRAINT %s CHECK (%s(%s, %s::pg_catalog.text, '%lld'::pg_catalog.int8, "
				 "%s::pg_catalog.text)) %s NOT VALID",
				 quote_identifier(name), extension_name(schema, "ue_fence"),
				 quote_identifier(column), quote_literal_cstr(f->keyring), (long long) f->epoch,
				 quote_literal_cstr(f->key_id), f->inheritable ? "" : "NO INHERIT"));

	const fence *added = fence_named(schema, relation, name);

	if (added == NULL)
		ereport(
			ERROR, errcode(ERRCODE_AMBIGUOUS_FUNCTION),
			errmsg("another function named ue_fence hides the extension's own"),
			errhint(
				"Drop it, and let no untrusted role create objects in the extension's schema."));
	return added;
}

/* It may have been read before the table was locked. */
static void
alter_fence(Oid relation, const fence *f, const char *verb)
{
	if (get_relation_constraint_oid(relation, f->name, true) != f->constraint)
		fail_for_change("a fence");
	alter_table(relation, psprintf("%s CONSTRAINT %s", verb, quote_identifier(f->name)));
}

void
fence_validate(Oid relation, const fence *f)
{
	alter_fence(relation, f, "VALIDATE");
}

void
fence_drop(Oid relation, const fence *f)
{
	alter_fence(relation, f, "DROP");
}
