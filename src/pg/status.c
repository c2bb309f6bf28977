/*
 * ue_status: how many values each column holds under each key.  ue_survey adds what stands in the
 * way of counting and of rotating them.
 */
#include "tables/count.h"

#include "catalog/objectaddress.h"
#include "funcapi.h"
#include "utils/builtins.h"

#include "base/array.h"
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
	OUT_N_ENVELOPES,
	OUT_N_ROTATED_ENVELOPES,
	N_OUT
};

typedef struct status
{
	ReturnSetInfo *output;
	const table_count *count;
	const encrypted_column *column;
	List *fences;
	const List *all_fences;
	const List *oldest_keys;
} status;

/* Whether a later retirement has passed this fixed fence's table over. */
static bool
is_outdated(const status *s, const fence *f)
{
	const oldest_key *oldest = find_oldest_key(s->oldest_keys, &f->key);

	foreach_ptr (const fence, other, s->all_fences)
		if (other->is_fixed && other->validated && other->key.epoch > f->key.epoch &&
			ue_same_keyring(&other->key, &f->key))
			return true;
	return oldest != NULL && oldest->key.epoch > f->key.epoch;
}

/* Without a key, any keyring will do. */
static bool
is_fenced(const status *s, const ue_key_name *key)
{
	bool is_retired =
		key != NULL ? find_oldest_key(s->oldest_keys, key) != NULL : s->oldest_keys != NIL;

	foreach_ptr (const fence, f, s->fences)
		if (f->column == s->column->number && f->validated &&
			(f->is_fixed ? (key == NULL || ue_same_keyring(&f->key, key)) && !is_outdated(s, f)
						 : is_retired))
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
	const char *why_not_counted =
		is_known    ? NULL
		: is_closed ? "This role may not read every row of the column. Ask as the table's "
					  "owner, or as a role that may read it, such as a member "
					  "of pg_read_all_data."
					: why_count_is_unknown(s->count);
	bool nulls[N_OUT] = {[OUT_KEYRING] = found == NULL,      [OUT_EPOCH] = found == NULL,
						 [OUT_KEY_ID] = found == NULL,       [OUT_N_VALUES] = !is_known,
						 [OUT_UPDATES_LEFT] = found == NULL, [OUT_COUNTED_KEYRINGS] = !is_closed,
						 [OUT_N_ENVELOPES] = !is_known,      [OUT_N_ROTATED_ENVELOPES] = !is_known};
	Datum values[N_OUT] = {
		[OUT_RELATION] = ObjectIdGetDatum(s->count->table->oid),
		[OUT_ATTRIBUTE] = DirectFunctionCall1(namein, CStringGetDatum(s->column->name)),
		[OUT_KEYRING] = CStringGetTextDatum(printed.keyring),
		[OUT_EPOCH] = Int64GetDatum(count.key.epoch),
		[OUT_KEY_ID] = CStringGetTextDatum(printed.id),
		[OUT_N_VALUES] = Int64GetDatum(count.n_values),
		[OUT_UPDATES_LEFT] = Int32GetDatum(count.updates_left),
		[OUT_FENCED] = BoolGetDatum(is_fenced(s, found != NULL ? &found->key : NULL)),
		[OUT_COUNTED_KEYRINGS] =
			is_closed ? PointerGetDatum(strlist_to_textarray((List *) s->count->owned_keyrings))
					  : 0,
		[OUT_WHY_NOT_COUNTED] = text_or_null(why_not_counted, &nulls[OUT_WHY_NOT_COUNTED]),
		[OUT_WHY_NOT_ROTATED] =
			text_or_null(rewrite_obstacle(s->count->table, s->column), &nulls[OUT_WHY_NOT_ROTATED]),
		[OUT_N_ENVELOPES] = Int64GetDatum(count.n_envelopes),
		[OUT_N_ROTATED_ENVELOPES] = Int64GetDatum(count.n_rotated_envelopes),
	};

	tuplestore_putvalues(s->output->setResult, s->output->setDesc, values, nulls);
}

static void
put_table(status s)
{
	const table_count *count = s.count;
	const encrypted_table *table = count->table;
	int next = 0;

	/* A foreign table inherits constraints, but nothing enforces them. */
	if (table->kind == RELKIND_RELATION)
		s.fences = fences_of(table->schema, table->oid);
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
explain_unknown(const table_count *count, bool is_for_old_command)
{
	const encrypted_table *table = count->table;
	bool is_evident = table->kind == RELKIND_FOREIGN_TABLE ||
					  (table->unreadable != NULL && !table->storage->is_remote);
	bool fails = is_for_old_command && !is_evident;
	int sqlstate = fails ? ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE : ERRCODE_WARNING;

	ereport(fails ? ERROR : WARNING,
			errcode(count->worth_retrying ? ERRCODE_T_R_SERIALIZATION_FAILURE : sqlstate),
			errmsg("could not count the values in %s", table->name),
			errdetail("%s%s", count->met_error ? "Reading it failed: " : "", count->unknown),
			count->worth_retrying ? errhint("Try again in a new transaction.") : 0);
}

static Datum
put_status(FunctionCallInfo fcinfo, count_request request)
{
	request.schema = extension_schema(fcinfo);

	List *counts = count_values(&request);
	List *all_fences = fences_of(request.schema, InvalidOid);
	List *oldest_keys = list_oldest_keys(request.schema, current_snapshot());
	ReturnSetInfo *output = (ReturnSetInfo *) fcinfo->resultinfo;

	InitMaterializedSRF(fcinfo, 0);

	bool is_survey = output->setDesc->natts == N_OUT;

	foreach_ptr (const table_count, count, counts)
	{
		/* Of a shard, the warning tells the coordinator whether to try again. */
		if (count->unknown != NULL &&
			(!is_survey || list_member_oid(cluster->shards_here(), count->table->oid)))
			explain_unknown(count, !is_survey && request.share.parts > 0);
		put_table((status){output, count, .all_fences = all_fences, .oldest_keys = oldest_keys});
	}
	return (Datum) 0;
}

ENTRY_POINT(uepg_status,
			put_status(fcinfo, (count_request){.chosen = chosen_tables_argument(fcinfo, 0)}));

static bool
has_lasting_fences(const encrypted_table *table, void *unused)
{
	return is_fully_fenced(table, &(fence){.is_fixed = false});
}

static bool
names_are_retired(Oid schema, Datum array)
{
	unpacked_array names = array_unpack(array);
	List *keys = NIL;

	for (int i = 0; i < names.count; i++)
	{
		const published_key *current =
			find_key(schema, Anum_ue_keys_name, TextDatumGetCString(names.values[i]), LATEST_EPOCH,
					 current_snapshot());
		ue_key_name *key = palloc(sizeof *key);

		if (current == NULL ||
			!key_from_columns(key, current->keyring, current->epoch, current->key_id))
			return false;
		keys = lappend(keys, key);
	}
	return keys != NIL && retirement_is_proved(schema, keys);
}

/* The parts add up only if they share a snapshot: an update moves a row between them. */
PG_FUNCTION_INFO_V1(uepg_survey);

Datum
uepg_survey(PG_FUNCTION_ARGS)
{
	count_request request = {.chosen = chosen_tables_argument(fcinfo, 0),
							 .share = row_share_argument(fcinfo, 1)};

	request.chosen.left_out = all_tables_but_argument(fcinfo, 3).left_out;
	if (!PG_ARGISNULL(4) && names_are_retired(extension_schema(fcinfo), PG_GETARG_DATUM(4)))
		request.skips = has_lasting_fences;
	return put_status(fcinfo, request);
}

ENTRY_POINT(uepg_status_part,
			put_status(fcinfo, (count_request){.chosen = ALL_TABLES,
											   .share = row_share_argument(fcinfo, 0)}));
ENTRY_POINT(uepg_status_without,
			put_status(fcinfo, (count_request){.chosen = all_tables_but_argument(fcinfo, 2),
											   .share = row_share_argument(fcinfo, 0)}));
