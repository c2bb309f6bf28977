#include "fence.h"

#include "access/genam.h"
#include "access/htup_details.h"
#include "access/table.h"
#include "access/xact.h"
#include "catalog/pg_constraint.h"
#include "catalog/pg_proc.h"
#include "catalog/pg_type.h"
#include "commands/defrem.h"
#include "utils/builtins.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/syscache.h"

#include "base/extension.h"
#include "base/execute.h"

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
	ue_key_label label;

	if (key->epoch > f->epoch)
		return false;
	label = ue_label(key);
	return strcmp(label.keyring, f->keyring) == 0 &&
		   (key->epoch < f->epoch || strcmp(label.id, f->key_id) != 0);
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

/* By its full signature: someone may have added an overload to the schema. */
static Oid
fence_function(Oid schema)
{
	const Oid types[] = {ANYELEMENTOID, TEXTOID, INT8OID, TEXTOID};

	return GetSysCacheOid3(PROCNAMEARGSNSP, Anum_pg_proc_oid, CStringGetDatum("ue_fence"),
						   PointerGetDatum(buildoidvector(types, N_ARGS)),
						   ObjectIdGetDatum(schema));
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
read_fence(HeapTuple tuple, Oid function)
{
	Form_pg_constraint constraint = (Form_pg_constraint) GETSTRUCT(tuple);
	Datum keyring, epoch, key_id;
	bool is_null;

	if (constraint->contype != CONSTRAINT_CHECK)
		return NULL;

	const FuncExpr *call = stringToNode(TextDatumGetCString(
		SysCacheGetAttr(CONSTROID, tuple, Anum_pg_constraint_conbin, &is_null)));

	if (!IsA(call, FuncExpr) || call->funcid != function || !IsA(linitial(call->args), Var) ||
		!read_constant(&keyring, call, ARG_KEYRING) || !read_constant(&epoch, call, ARG_EPOCH) ||
		!read_constant(&key_id, call, ARG_KEY_ID))
		return NULL;

	fence *found = palloc(sizeof *found);

	*found = (fence){constraint->oid,
					 pstrdup(NameStr(constraint->conname)),
					 linitial_node(Var, call->args)->varattno,
					 TextDatumGetCString(keyring),
					 TextDatumGetCString(key_id),
					 DatumGetInt64(epoch),
					 constraint->convalidated};
	return found;
}

List *
fences_of(Oid schema, Oid relation, const char *keyring)
{
	Relation constraints = table_open(ConstraintRelationId, AccessShareLock);
	Oid function = fence_function(schema);
	List *fences = NIL;
	ScanKeyData condition;
	HeapTuple tuple;

	ScanKeyInit(&condition, Anum_pg_constraint_conrelid, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(relation));

	SysScanDesc scan =
		systable_beginscan(constraints, ConstraintRelidTypidNameIndexId, true, NULL, 1, &condition);

	while ((tuple = systable_getnext(scan)) != NULL)
	{
		fence *found = read_fence(tuple, function);

		if (found != NULL && (keyring == NULL || strcmp(found->keyring, keyring) == 0))
			fences = lappend(fences, found);
	}
	systable_endscan(scan);
	table_close(constraints, AccessShareLock);
	return fences;
}

static void
alter_table(Oid relation, const char *change)
{
	run_as_owner_of(relation, psprintf("ALTER TABLE ONLY %s %s", table_name(relation), change),
					(parameters){0});
	CommandCounterIncrement();
}

/* The name is all that a stale writer's error has to explain itself with. */
static const char *
choose_name(Oid relation, const char *column, const fence *f)
{
	const char *demand = psprintf("needs_epoch_%lld_of_%s", (long long) f->epoch, f->keyring);
	const char *name = makeObjectName("ue_fence", column, demand);

	for (int i = 2; OidIsValid(get_relation_constraint_oid(relation, name, true)); i++)
		name = makeObjectName("ue_fence", column, psprintf("%s_%d", demand, i));
	return name;
}

void
fence_add(Oid schema, Oid relation, const char *column, const fence *f)
{
	int fences_before = list_length(fences_of(schema, relation, f->keyring));
	const char *name = choose_name(relation, column, f);

	alter_table(relation,
				psprintf("ADD CONSTRAINT %s CHECK (%s(%s, '%s'::pg_catalog.text, "
						 "'%lld'::pg_catalog.int8, '%s'::pg_catalog.text)) NO INHERIT NOT VALID",
						 quote_identifier(name), extension_name(schema, "ue_fence"),
						 quote_identifier(column), f->keyring, (long long) f->epoch, f->key_id));
	if (list_length(fences_of(schema, relation, f->keyring)) != fences_before + 1)
		ereport(
			ERROR, errcode(ERRCODE_AMBIGUOUS_FUNCTION),
			errmsg("another function named ue_fence hides the extension's own"),
			errhint(
				"Drop it, and let no untrusted role create objects in the extension's schema."));
}

void
fence_validate(Oid relation, const fence *f)
{
	alter_table(relation, psprintf("VALIDATE CONSTRAINT %s", quote_identifier(f->name)));
}

void
fence_drop(Oid relation, const fence *f)
{
	alter_table(relation, psprintf("DROP CONSTRAINT %s", quote_identifier(f->name)));
}
