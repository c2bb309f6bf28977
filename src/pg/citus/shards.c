#include "shards.h"

#include "storage/proc.h"
#include "utils/fmgroids.h"
#include "utils/memutils.h"

#include "base/execute.h"
#include "base/extension.h"
#include "base/hash.h"
#include "catalog/keys.h"

#define BLOCKS_IN_PLACEMENT (INT64CONST(1) << 32)

typedef struct shard_count
{
	int64 shard;
	key_count found;
} shard_count;

typedef struct node_count
{
	const encrypted_table *table;
	const List *placements;
	HTAB *highest;
	remote *counting;
} node_count;

enum
{
	OUT_POSITION,
	OUT_ATTRIBUTE,
	OUT_KEYRING,
	OUT_EPOCH,
	OUT_KEY_ID,
	OUT_N_VALUES,
	OUT_UPDATES_LEFT,
	OUT_N_ENVELOPES,
	OUT_N_ROTATED_ENVELOPES
};

static int64
number_at(const PGresult *row, int column)
{
	return strtoi64(PQgetvalue(row, 0, column), NULL, 10);
}

static int
column_named(const encrypted_table *table, const char *name)
{
	for (int i = 0; i < list_length(table->columns); i++)
		if (strcmp(column_at(table, i)->name, name) == 0)
			return i;
	fail_for_change(table->name);
	pg_unreachable();
}

static void
receive_count(const PGresult *row, void *argument)
{
	const node_count *node = argument;
	int64 position = number_at(row, OUT_POSITION) - 1;
	key_count found = {.column = column_named(node->table, PQgetvalue(row, 0, OUT_ATTRIBUTE)),
					   .n_envelopes = number_at(row, OUT_N_ENVELOPES),
					   .n_rotated_envelopes = number_at(row, OUT_N_ROTATED_ENVELOPES),
					   .n_values = number_at(row, OUT_N_VALUES),
					   .updates_left = (uint32) number_at(row, OUT_UPDATES_LEFT)};
	bool known;

	if (!PQgetisnull(row, 0, OUT_N_VALUES) && found.n_values == 0)
		return;
	if (found.n_values == 0 || position < 0 || position >= list_length(node->placements) ||
		!key_from_columns(&found.key, PQgetvalue(row, 0, OUT_KEYRING), number_at(row, OUT_EPOCH),
						  PQgetvalue(row, 0, OUT_KEY_ID)))
		ereport(ERROR,
				errcode(node->counting->warning_is_transient ? ERRCODE_T_R_SERIALIZATION_FAILURE
															 : ERRCODE_CONNECTION_EXCEPTION),
				errmsg("%s could not count its shards", node->counting->server),
				node->counting->warning != NULL ? errdetail("%s", node->counting->warning) : 0,
				errhidesecrets());

	shard_count copy = {((placement *) list_nth(node->placements, (int) position))->shard, found};
	shard_count *highest = hash_search(node->highest, &copy, HASH_ENTER, &known);

	if (!known)
		*highest = copy;
	highest->found.n_values = Max(found.n_values, highest->found.n_values);
	highest->found.n_envelopes = Max(found.n_envelopes, highest->found.n_envelopes);
	highest->found.n_rotated_envelopes =
		Max(found.n_rotated_envelopes, highest->found.n_rotated_envelopes);
	highest->found.updates_left = Min(found.updates_left, highest->found.updates_left);
}

static remote *
start_counting(node_count *node)
{
	Oid schema = node->table->schema;
	/* Before version 1.2 of the SQL, nothing shows the envelopes. */
	bool has_survey = extension_keeps_records(schema);

	return citus_start(
		((placement *) linitial(node->placements))->node,
		(remote_statement){
			psprintf(
				"SELECT pg_catalog.array_position($1::pg_catalog.regclass[], relation), "
				"attribute, keyring, epoch, key_id, n_values, updates_left, %s "
				"FROM %s(CASE WHEN pg_catalog.set_config('lock_timeout', $2, true) IS NOT NULL "
				"THEN $1::pg_catalog.regclass[] END)",
				has_survey ? "n_envelopes, n_rotated_envelopes" : "0, 0",
				extension_name(schema, has_survey ? "ue_survey" : "ue_status")),
			{AS_TEXT(names_of_placements(node->placements)), AS_NUMBER(LockTimeout)},
			2,
			.receive = receive_count,
			.argument = node});
}

/* What is made in it, connections too, goes with it, or on an error with the caller's. */
static MemoryContext
switch_to_own_memory(void)
{
	return MemoryContextSwitchTo(
		AllocSetContextCreate(CurTransactionContext, "ue shards", ALLOCSET_DEFAULT_SIZES));
}

static void
drop_own_memory(MemoryContext caller)
{
	MemoryContextDelete(MemoryContextSwitchTo(caller));
}

/* ue_status() does not give a key's suite.  Only comparing it with the tokens' keys needs that. */
static void
add_suite(ue_key_name *key, const token_set *tokens)
{
	foreach_token (token, tokens)
	{
		const ue_info *info = &token->expanded->info;

		if (memcmp(key->id, info->old_key.id, UE_KEY_ID_BYTES) == 0)
			key->suite = info->old_key.suite;
		else if (memcmp(key->id, info->key.id, UE_KEY_ID_BYTES) == 0)
			key->suite = info->key.suite;
	}
}

bool
count_in_shards(const encrypted_table *table, tally *t)
{
	if (t->request->share.part > 0)
		return true;

	MemoryContext caller = switch_to_own_memory();
	/* Up to the key's end, a shard_count has no padding. */
	size_t key_size = offsetof(shard_count, found.key) + sizeof(ue_key_name);
	HTAB *highest = hash_create_here("ue shard counts", key_size, sizeof(shard_count));
	List *placements = citus_placements(table->oid, false);
	List *remotes = NIL;
	HASH_SEQ_STATUS entries;
	shard_count *entry;

	foreach_ptr (const List, group, group_placements(placements, false))
	{
		node_count *node = palloc(sizeof *node);

		*node = (node_count){table, group, highest};
		node->counting = start_counting(node);
		remotes = lappend(remotes, node->counting);
	}
	remotes_wait(remotes);

	/* Before any error, which may only say that the old copy is gone. */
	bool stayed = same_placements(placements, citus_placements(table->oid, false));

	if (stayed)
		remotes_finish(remotes);
	hash_seq_init(&entries, highest);
	while ((entry = hash_seq_search(&entries)) != NULL)
	{
		if (t->request->tokens != NULL)
			add_suite(&entry->found.key, t->request->tokens);
		tally_add(t, &entry->found);
	}
	drop_own_memory(caller);
	return stayed;
}

static void
receive_number(const PGresult *row, void *number)
{
	*(int64 *) number = number_at(row, 0);
}

List *
extents_of_shards(const encrypted_table *table)
{
	List *extents = NIL;

	foreach_ptr (const placement, p, citus_placements(table->oid, false))
	{
		int64 first = p->id * BLOCKS_IN_PLACEMENT;
		int64 size = 0;
		extent *e = palloc(sizeof *e);
		MemoryContext caller = switch_to_own_memory();
		remote *node = citus_start(
			p->node,
			(remote_statement){"SELECT pg_catalog.pg_relation_size($1::pg_catalog.regclass)",
							   {AS_TEXT(p->name)},
							   1,
							   .receive = receive_number,
							   .argument = &size});

		remotes_finish(list_make1(node));
		*e = (extent){MemoryContextStrdup(caller, psprintf("%s on %s", p->name, node->server)),
					  {first, first + (size + BLCKSZ - 1) / BLCKSZ}};
		drop_own_memory(caller);
		extents = lappend(extents, e);
	}
	return extents;
}

static const placement *
placement_of(const encrypted_table *table, const List *placements, int64 block)
{
	foreach_ptr (const placement, p, placements)
		if (p->id == block / BLOCKS_IN_PLACEMENT)
			return p;
	ereport(
		ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
		errmsg("%s has no shard at this block: one has moved, or the client does not know Citus",
			   table->name),
		errhint("Run it again, with a ue command of version 1.1 or later."));
}

static remote_statement
on_blocks(const char *sql, const placement *p, block_range blocks)
{
	int64 start = p->id * BLOCKS_IN_PLACEMENT;

	return (remote_statement){
		sql, {AS_TEXT(p->name), AS_NUMBER(blocks.first - start), AS_NUMBER(blocks.end - start)}, 3};
}

typedef struct value_reading
{
	const encrypted_table *table;
	value_receiver receive;
	void *argument;
} value_reading;

static void
receive_value(const PGresult *row, void *argument)
{
	const value_reading *reading = argument;
	MemoryContext caller = switch_to_own_memory();
	ue_bytes ciphertext = {PQgetvalue(row, 0, 2), PQgetlength(row, 0, 2)};
	ItemPointerData place = {0};

	if (!PQgetisnull(row, 0, 0))
		place = *(ItemPointer) DatumGetPointer(
			DirectFunctionCall1(tidin, CStringGetDatum(PQgetvalue(row, 0, 0))));
	check(ue_validate(UE_KIND_CIPHERTEXT, ciphertext));
	reading->receive(&(stored_value){&place, column_named(reading->table, PQgetvalue(row, 0, 1)),
									 datum_from_bytes(ciphertext), ciphertext},
					 reading->argument);
	drop_own_memory(caller);
}

void
read_shard(const encrypted_table *table, block_range blocks, value_receiver receive, void *argument)
{
	MemoryContext caller = switch_to_own_memory();
	const placement *p = placement_of(table, citus_placements(table->oid, false), blocks.first);
	remote_statement statement = on_blocks(
		psprintf(
			"SELECT row_ctid::pg_catalog.text, attribute, value FROM %s($1::pg_catalog.regclass, "
			"$2::pg_catalog.int8, $3::pg_catalog.int8)",
			extension_name(table->schema, "ue_values")),
		p, blocks);

	statement.binary_rows = true;
	statement.receive = receive_value;
	statement.argument = &(value_reading){table, receive, argument};
	remotes_finish(list_make1(citus_start(p->node, statement)));
	(void) placement_of(table, citus_placements(table->oid, false), blocks.first);
	drop_own_memory(caller);
}

int64
replace_in_shard(const encrypted_table *table, block_range blocks, Datum spent, Datum fresh)
{
	MemoryContext caller = switch_to_own_memory();
	List *placements = citus_placements(table->oid, false);
	const placement *named = placement_of(table, placements, blocks.first);
	const char *sql = psprintf("SELECT %1$s($1::pg_catalog.regclass, $2::pg_catalog.int8, "
							   "$3::pg_catalog.int8, $4::%2$s[], $5::%2$s[])",
							   extension_name(table->schema, "ue_replace_spent"),
							   extension_name(table->schema, "ue_ciphertext"));
	ue_bytes arrays[] = {AS_TEXT(OidOutputFunctionCall(F_ARRAY_OUT, spent)),
						 AS_TEXT(OidOutputFunctionCall(F_ARRAY_OUT, fresh))};
	List *remotes = NIL;
	int64 replaced = 0;

	foreach_ptr (const placement, p, placements)
	{
		remote_statement statement = on_blocks(
			sql, p, p == named ? blocks : (block_range){p->id * BLOCKS_IN_PLACEMENT, PG_INT64_MAX});

		statement.parameters[statement.n_parameters++] = arrays[0];
		statement.parameters[statement.n_parameters++] = arrays[1];
		statement.receive = p == named ? receive_number : NULL;
		statement.argument = &replaced;
		if (p->shard == named->shard)
			remotes = lappend(remotes, citus_start(p->node, statement));
	}
	remotes_finish(remotes);
	drop_own_memory(caller);
	return replaced;
}
