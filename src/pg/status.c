/* ue_status: how many values each column holds under each key. */
#include "tables/count.h"

#include "funcapi.h"
#include "utils/builtins.h"

#include "base/extension.h"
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
	N_OUT
};

typedef struct status
{
	ReturnSetInfo *output;
	const encrypted_table *table;
	const encrypted_column *column;
	List *fences;
	const List *all_fences;
} status;

/* Whether a later retirement has passed this fence's table over. */
static bool
is_outdated(const status *s, const fence *f)
{
	ListCell *cell;

	foreach (cell, s->all_fences)
	{
		const fence *other = lfirst(cell);

		if (other->validated && other->epoch > f->epoch && strcmp(other->keyring, f->keyring) == 0)
			return true;
	}
	return false;
}

static bool
is_fenced(const status *s, const char *keyring)
{
	ListCell *cell;

	foreach (cell, s->fences)
	{
		const fence *f = lfirst(cell);

		if (f->column == s->column->number && f->validated &&
			(keyring == NULL || strcmp(f->keyring, keyring) == 0) && !is_outdated(s, f))
			return true;
	}
	return false;
}

/* Without a key the row has a count of 0, or none. */
static void
put_row(const status *s, const key_count *found, bool count_is_known)
{
	key_count count = found != NULL ? *found : (key_count){0};
	ue_key_text printed = ue_key_to_text(&count.key);
	bool nulls[N_OUT] = {[OUT_KEYRING] = found == NULL,
						 [OUT_EPOCH] = found == NULL,
						 [OUT_KEY_ID] = found == NULL,
						 [OUT_N_VALUES] = !count_is_known,
						 [OUT_UPDATES_LEFT] = found == NULL};
	Datum values[N_OUT] = {
		[OUT_RELATION] = ObjectIdGetDatum(s->table->oid),
		[OUT_ATTRIBUTE] = DirectFunctionCall1(namein, CStringGetDatum(s->column->name)),
		[OUT_KEYRING] = CStringGetTextDatum(printed.keyring),
		[OUT_EPOCH] = Int64GetDatum(count.key.epoch),
		[OUT_KEY_ID] = CStringGetTextDatum(printed.id),
		[OUT_N_VALUES] = Int64GetDatum(count.n_values),
		[OUT_UPDATES_LEFT] = Int32GetDatum(count.updates_left),
		[OUT_FENCED] = BoolGetDatum(is_fenced(s, found != NULL ? printed.keyring : NULL)),
	};

	tuplestore_putvalues(s->output->setResult, s->output->setDesc, values, nulls);
}

static void
put_table(ReturnSetInfo *output, const table_count *count, const List *all_fences)
{
	status s = {output, count->table, .all_fences = all_fences};
	int next = 0;

	/* A foreign table inherits constraints, but nothing enforces them. */
	if (s.table->kind == RELKIND_RELATION)
		s.fences = fences_of(s.table->schema, s.table->oid, NULL);
	for (int i = 0; i < list_length(s.table->columns); i++)
	{
		bool known = count->unknown == NULL && !bms_is_member(i, count->closed_columns);
		int first = next;

		s.column = column_at(s.table, i);
		while (next < list_length(count->keys) &&
			   ((key_count *) list_nth(count->keys, next))->column == i)
			put_row(&s, list_nth(count->keys, next++), true);
		if (next == first || !known)
			put_row(&s, NULL, known);
	}
}

static void
explain_unknown(const table_count *count, row_share share)
{
	const encrypted_table *table = count->table;
	/* The command would take any other table without a count for one that is merely closed. */
	bool is_evident =
		table->kind == RELKIND_FOREIGN_TABLE || (table->unreadable != NULL && !table->is_sharded);
	bool fails = share.parts > 0 && !is_evident;
	int failure = count->worth_retrying ? ERRCODE_T_R_SERIALIZATION_FAILURE
										: ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE;

	ereport(fails ? ERROR : WARNING, errcode(fails ? failure : ERRCODE_WARNING),
			errmsg("could not count the values in %s", table->name),
			count->met_error ? errdetail("Reading it failed: %s", count->unknown)
							 : errdetail("%s", count->unknown),
			count->worth_retrying ? errhint("Try again in a new transaction.") : 0);
}

static Datum
put_status(FunctionCallInfo fcinfo, chosen_tables chosen, row_share share)
{
	List *counts =
		count_values(&(count_request){extension_schema(fcinfo), chosen, share, .throws = true});
	List *all_fences = fences_of(extension_schema(fcinfo), InvalidOid, NULL);
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	foreach (cell, counts)
	{
		if (((table_count *) lfirst(cell))->unknown != NULL)
			explain_unknown(lfirst(cell), share);
		put_table((ReturnSetInfo *) fcinfo->resultinfo, lfirst(cell), all_fences);
	}
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(uepg_status);

Datum
uepg_status(PG_FUNCTION_ARGS)
{
	return put_status(fcinfo, chosen_tables_argument(fcinfo, 0), (row_share){0});
}

/* The parts add up only if they share a snapshot: an update moves a row between them. */
PG_FUNCTION_INFO_V1(uepg_status_part);

Datum
uepg_status_part(PG_FUNCTION_ARGS)
{
	return put_status(fcinfo, ALL_TABLES, row_share_argument(fcinfo, 0));
}

PG_FUNCTION_INFO_V1(uepg_status_without);

Datum
uepg_status_without(PG_FUNCTION_ARGS)
{
	return put_status(fcinfo, all_tables_but_argument(fcinfo, 2), row_share_argument(fcinfo, 0));
}
