/*
 * ue_status: how many values each column holds under each key.  ue_survey adds what stands in the
 * way of counting and of rotating them.
 */
#include "tables/count.h"

#include "catalog/objectaddress.h"
#include "funcapi.h"
#include "utils/builtins.h"

#include "base/extension.h"
#include "tables/access.h"
#include "tables/fence.h"

enum
{
	OUT_RELATION,
	OUT_ATTRIBUTE,
	OUT_KEYRING,
	OUT_EPOCH,
	OUT_KEY_ID,
	OUT_N_VALUES,
	OUT_UPDATES_LEFT,
	OUT_FENCED,
	/* These are in ue_survey alone. */
	OUT_COUNTED_KEYRINGS,
	OUT_WHY_NOT_COUNTED,
	OUT_WHY_NOT_ROTATED,
	N_OUT
};

typedef struct status
{
	ReturnSetInfo *output;
	const table_count *count;
	const encrypted_column *column;
	List *fences;
	const List *all_fences;
} status;

/* Whether a later retirement has passed this fence's table over. */
static bool
is_outdated(const status *s, const fence *f)
{
	foreach_ptr (const fence, other, s->all_fences)
		if (other->validated && other->epoch > f->epoch && strcmp(other->keyring, f->keyring) == 0)
			return true;
	return false;
}

static bool
is_fenced(const status *s, const char *keyring)
{
	foreach_ptr (const fence, f, s->fences)
		if (f->column == s->column->number && f->validated &&
			(keyring == NULL || strcmp(f->keyring, keyring) == 0) && !is_outdated(s, f))
			return true;
	return false;
}

static Datum
text_or_null(const char *string, bool *is_null)
{
	*is_null = string == NULL;
	return *is_null ? (Datum) 0 : CStringGetTextDatum(string);
}

/* Without a key the row has a count of 0, or none. */
static void
put_row(const status *s, const key_count *found, bool is_known)
{
	key_count count = found != NULL ? *found : (key_count){0};
	ue_key_text printed = ue_key_to_text(&count.key);
	bool is_closed = !is_known && s->count->unknown == NULL;
	const char *why_not_counted = is_known ? NULL
								  : is_closed
									  ? "This role may not read all of it, and sees only its own "
										"keyrings there: ask as a role that may."
									  : why_count_is_unknown(s->count);
	bool nulls[N_OUT] = {[OUT_KEYRING] = found == NULL,      [OUT_EPOCH] = found == NULL,
						 [OUT_KEY_ID] = found == NULL,       [OUT_N_VALUES] = !is_known,
						 [OUT_UPDATES_LEFT] = found == NULL, [OUT_COUNTED_KEYRINGS] = !is_closed};
	Datum values[N_OUT] = {
		[OUT_RELATION] = ObjectIdGetDatum(s->count->table->oid),
		[OUT_ATTRIBUTE] = DirectFunctionCall1(namein, CStringGetDatum(s->column->name)),
		[OUT_KEYRING] = CStringGetTextDatum(printed.keyring),
		[OUT_EPOCH] = Int64GetDatum(count.key.epoch),
		[OUT_KEY_ID] = CStringGetTextDatum(printed.id),
		[OUT_N_VALUES] = Int64GetDatum(count.n_values),
		[OUT_UPDATES_LEFT] = Int32GetDatum(count.updates_left),
		[OUT_FENCED] = BoolGetDatum(is_fenced(s, found != NULL ? printed.keyring : NULL)),
		[OUT_COUNTED_KEYRINGS] =
			is_closed ? PointerGetDatum(strlist_to_textarray((List *) s->count->owned_keyrings))
					  : 0,
		[OUT_WHY_NOT_COUNTED] = text_or_null(why_not_counted, &nulls[OUT_WHY_NOT_COUNTED]),
		[OUT_WHY_NOT_ROTATED] =
			text_or_null(rewrite_obstacle(s->count->table, s->column), &nulls[OUT_WHY_NOT_ROTATED]),
	};

	tuplestore_putvalues(s->output->setResult, s->output->setDesc, values, nulls);
}

static void
put_table(ReturnSetInfo *output, const table_count *count, const List *all_fences)
{
	const encrypted_table *table = count->table;
	status s = {output, count, .all_fences = all_fences};
	int next = 0;

	/* A foreign table inherits constraints, but nothing enforces them. */
	if (table->kind == RELKIND_RELATION)
		s.fences = fences_of(table->schema, table->oid, NULL);
	for (int i = 0; i < list_length(table->columns); i++)
	{
		bool known = count->unknown == NULL && !bms_is_member(i, count->closed_columns);
		int first = next;

		s.column = column_at(table, i);
		while (next < list_length(count->keys) &&
			   ((key_count *) list_nth(count->keys, next))->column == i)
			put_row(&s, list_nth(count->keys, next++), true);
		if (next == first || !known)
			put_row(&s, NULL, known);
	}
}

/*
 * The command of 1.1 and before counts in parts.  It would take any table without a count for one
 * that is merely closed, unless the catalog shows otherwise.
 */
static void
explain_unknown(const table_count *count, row_share share)
{
	const encrypted_table *table = count->table;
	bool is_evident = table->kind == RELKIND_FOREIGN_TABLE ||
					  (table->unreadable != NULL && !table->storage->is_remote);
	bool fails = share.parts > 0 && !is_evident;
	int sqlstate = fails ? ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE : ERRCODE_WARNING;

	ereport(fails ? ERROR : WARNING,
			errcode(count->worth_retrying ? ERRCODE_T_R_SERIALIZATION_FAILURE : sqlstate),
			errmsg("could not count the values in %s", table->name),
			errdetail("%s%s", count->met_error ? "Reading it failed: " : "", count->unknown),
			count->worth_retrying ? errhint("Try again in a new transaction.") : 0);
}

static Datum
put_status(FunctionCallInfo fcinfo, chosen_tables chosen, row_share share)
{
	List *counts = count_values(&(count_request){extension_schema(fcinfo), chosen, share});
	List *all_fences = fences_of(extension_schema(fcinfo), InvalidOid, NULL);
	ReturnSetInfo *output = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, 0);
	foreach_ptr (const table_count, count, counts)
	{
		if (count->unknown != NULL && output->setDesc->natts < N_OUT)
			explain_unknown(count, share);
		put_table(output, count, all_fences);
	}
	return (Datum) 0;
}

ENTRY_POINT(uepg_status, put_status(fcinfo, chosen_tables_argument(fcinfo, 0), (row_share){0}));

/* The parts add up only if they share a snapshot: an update moves a row between them. */
PG_FUNCTION_INFO_V1(uepg_survey);

Datum
uepg_survey(PG_FUNCTION_ARGS)
{
	chosen_tables chosen = chosen_tables_argument(fcinfo, 0);

	chosen.left_out = all_tables_but_argument(fcinfo, 3).left_out;
	return put_status(fcinfo, chosen, row_share_argument(fcinfo, 1));
}

ENTRY_POINT(uepg_status_part, put_status(fcinfo, ALL_TABLES, row_share_argument(fcinfo, 0)));
ENTRY_POINT(uepg_status_without,
			put_status(fcinfo, all_tables_but_argument(fcinfo, 2), row_share_argument(fcinfo, 0)));
