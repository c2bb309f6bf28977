/* ue_status: how many values each column holds under each key. */
#include "tables/rows.h"

#include "funcapi.h"
#include "utils/builtins.h"
#include "utils/hsearch.h"

#include "base/extension.h"
#include "tables/fence.h"
#include "catalog/keys.h"
#include "base/transaction.h"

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

typedef struct group_key
{
	int column;
	ue_key_name key;
} group_key;

typedef struct group
{
	group_key of;
	int64 n_values;
	uint32 updates_left;
} group;

typedef struct status
{
	ReturnSetInfo *output;
	/* A keyring's owner must learn where its values are, also in tables that are closed to it. */
	List *owned_keyrings;
	share rows;
	const encrypted_table *table;
	List *fences;
	HTAB *groups;
} status;

static void
count_value(const found_value *value, void *argument)
{
	status *s = argument;
	group_key of = {(int) (value->column - s->table->columns), value->header.key};
	bool known;
	group *g = hash_search(s->groups, &of, HASH_ENTER, &known);

	StaticAssertStmt(sizeof of == 3 * sizeof(int) + UE_KEYRING_BYTES + UE_KEY_ID_BYTES,
					 "padding would be hashed");
	g->n_values = known ? g->n_values + 1 : 1;
	g->updates_left =
		known ? Min(g->updates_left, value->header.updates_left) : value->header.updates_left;
}

static void
count_values(void *argument)
{
	status *s = argument;

	scan_values(s->table, ALL_BLOCKS, s->rows, count_value, s);
}

static bool
is_fenced(const status *s, const encrypted_column *column, const char *keyring)
{
	ListCell *cell;

	foreach (cell, s->fences)
	{
		const fence *f = lfirst(cell);

		if (f->column == column->number && f->validated &&
			(keyring == NULL || strcmp(f->keyring, keyring) == 0))
			return true;
	}
	return false;
}

/* Without a group the row names no key, and has a count of 0 or none. */
static void
put_row(const status *s, const encrypted_column *column, const group *g, bool count_is_known)
{
	ue_key_label label = g != NULL ? ue_label(&g->of.key) : (ue_key_label){0};
	bool nulls[N_OUT] = {[OUT_KEYRING] = g == NULL,
						 [OUT_EPOCH] = g == NULL,
						 [OUT_KEY_ID] = g == NULL,
						 [OUT_N_VALUES] = !count_is_known,
						 [OUT_UPDATES_LEFT] = g == NULL};
	Datum values[N_OUT] = {
		[OUT_RELATION] = ObjectIdGetDatum(RelationGetRelid(s->table->relation)),
		[OUT_ATTRIBUTE] = DirectFunctionCall1(namein, CStringGetDatum(column->name)),
		[OUT_KEYRING] = CStringGetTextDatum(label.keyring),
		[OUT_EPOCH] = Int64GetDatum(g != NULL ? g->of.key.epoch : 0),
		[OUT_KEY_ID] = CStringGetTextDatum(label.id),
		[OUT_N_VALUES] = Int64GetDatum(g != NULL ? g->n_values : 0),
		[OUT_UPDATES_LEFT] = Int32GetDatum(g != NULL ? g->updates_left : 0),
		[OUT_FENCED] = BoolGetDatum(is_fenced(s, column, g != NULL ? label.keyring : NULL)),
	};

	tuplestore_putvalues(s->output->setResult, s->output->setDesc, values, nulls);
}

static bool
owns_keyring(const status *s, const ue_key_name *key)
{
	ue_key_label label = ue_label(key);
	ListCell *cell;

	foreach (cell, s->owned_keyrings)
		if (strcmp(lfirst(cell), label.keyring) == 0)
			return true;
	return false;
}

static int
compare_groups(const ListCell *a, const ListCell *b)
{
	const ue_key_name *left = &((const group *) lfirst(a))->of.key;
	const ue_key_name *right = &((const group *) lfirst(b))->of.key;
	int order = memcmp(left->keyring, right->keyring, sizeof left->keyring);

	if (order == 0)
		order = (left->epoch > right->epoch) - (left->epoch < right->epoch);
	return order != 0 ? order : memcmp(left->id, right->id, sizeof left->id);
}

static void
put_column(const status *s, int index)
{
	const encrypted_column *column = &s->table->columns[index];
	bool sees_all = caller_sees_all_of(s->table, column);
	List *shown = NIL;
	HASH_SEQ_STATUS groups;
	ListCell *cell;
	group *g;

	hash_seq_init(&groups, s->groups);
	while ((g = hash_seq_search(&groups)) != NULL)
		if (g->of.column == index && (sees_all || owns_keyring(s, &g->of.key)))
			shown = lappend(shown, g);
	list_sort(shown, compare_groups);
	foreach (cell, shown)
		put_row(s, column, lfirst(cell), true);
	if (shown == NIL || !sees_all)
		put_row(s, column, NULL, sees_all);
}

/* Returns why the values could not be counted, or NULL. */
static const char *
count_table(status *s)
{
	const char *obstacle = scan_obstacle(s->table);
	bool any_shown = s->owned_keyrings != NIL;

	for (int i = 0; i < s->table->n_columns; i++)
		any_shown = any_shown || caller_sees_all_of(s->table, &s->table->columns[i]);
	if (obstacle != NULL || !any_shown)
		return obstacle;
	if (table_kind(s->table) != RELKIND_FOREIGN_TABLE)
	{
		count_values(s);
		return NULL;
	}

	const ErrorData *error = attempt(count_values, s);

	return error == NULL ? NULL : psprintf("Reading it failed: %s.", error->message);
}

static void
put_table(status *s)
{
	HASHCTL layout = {
		.keysize = sizeof(group_key), .entrysize = sizeof(group), .hcxt = CurrentMemoryContext};

	s->fences = fences_of(s->table->schema, RelationGetRelid(s->table->relation), NULL);
	s->groups = hash_create("ue status", 16, &layout, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);

	const char *failure = count_table(s);

	if (failure != NULL)
		ereport(WARNING, errmsg("could not count the values in %s", s->table->name),
				errdetail("%s", failure));
	for (int i = 0; i < s->table->n_columns; i++)
	{
		if (failure != NULL)
			put_row(s, &s->table->columns[i], NULL, false);
		else
			put_column(s, i);
	}
	hash_destroy(s->groups);
}

static Datum
list_status(FunctionCallInfo fcinfo, ArrayType *chosen, share rows)
{
	Oid schema = extension_schema(fcinfo);
	status s = {.output = (ReturnSetInfo *) fcinfo->resultinfo,
				.rows = rows,
				.owned_keyrings = registry_owned_keyrings(schema)};
	ListCell *cell;

	InitMaterializedSRF(fcinfo, 0);
	foreach (cell, tables_find(schema, chosen))
	{
		encrypted_table *table = table_open_encrypted(schema, lfirst_oid(cell), AccessShareLock);

		if (table == NULL)
			continue;
		s.table = table;
		put_table(&s);
		table_close_encrypted(table);
	}
	return (Datum) 0;
}

PG_FUNCTION_INFO_V1(uepg_status);

Datum
uepg_status(PG_FUNCTION_ARGS)
{
	return list_status(fcinfo, PG_ARGISNULL(0) ? NULL : PG_GETARG_ARRAYTYPE_P(0), ALL_ROWS);
}

/* The parts add up only if they share a snapshot: an update moves a row between them. */
PG_FUNCTION_INFO_V1(uepg_status_part);

Datum
uepg_status_part(PG_FUNCTION_ARGS)
{
	return list_status(fcinfo, NULL, share_argument(fcinfo, 0));
}
