#include "shards.h"

#include "storage/proc.h"
#include "utils/array.h"
#include "utils/fmgroids.h"
#include "utils/hsearch.h"
#include "utils/memutils.h"

#include "base/execute.h"
#include "base/extension.h"

#define BLOCKS_IN_PLACEMENT (INT64CONST(1) << 32)

static const char *
number_text(int64 number)
{
	return psprintf(INT64_FORMAT, number);
}

static const char *
names_of(const List *placements)
{
	Datum *names = palloc(list_length(placements) * sizeof *names);

	for (int i = 0; i < list_length(placements); i++)
		names[i] = CStringGetTextDatum(((placement *) list_nth(placements, i))->name);
	return OidOutputFunctionCall(
		F_ARRAY_OUT, PointerGetDatum(construct_array(names, list_length(placements), TEXTOID, -1,
													 false, TYPALIGN_INT)));
}

static bool
go_together(const placement *a, const placement *b, bool by_kind)
{
	return a->node == b->node &&
		   (!by_kind || (a->is_replicated == b->is_replicated && a->is_first == b->is_first));
}

/* Lists of placements that one statement can take. */
static List *
groups_of(const List *placements, bool by_kind)
{
	List *groups = NIL;

	for (int i = 0; i < list_length(placements); i++)
	{
		placement *p = list_nth(placements, i);
		int g = 0;

		while (g < list_length(groups) && !go_together(linitial(list_nth(groups, g)), p, by_kind))
			g++;
		if (g == list_length(groups))
			groups = lappend(groups, NIL);
		lfirst(list_nth_cell(groups, g)) = lappend(list_nth(groups, g), p);
	}
	return groups;
}

typedef struct node_count
{
	const encrypted_table *table;
	const List *placements;
	HTAB *highest;
} node_count;

enum
{
	OUT_POSITION,
	OUT_ATTRIBUTE,
	OUT_KEYRING,
	OUT_EPOCH,
	OUT_KEY_ID,
	OUT_N_VALUES,
	OUT_UPDATES_LEFT
};

static int64
number_at(const PGresult *row, int column)
{
	return strtoi64(PQgetvalue(row, 0, column), NULL, 10);
}

static bool
read_hex(uint8 *out, size_t size, const PGresult *row, int column)
{
	return PQgetlength(row, 0, column) == 2 * (int) size &&
		   hex_decode(PQgetvalue(row, 0, column), 2 * size, (char *) out) == size;
}

static int
column_named(const encrypted_table *table, const char *name)
{
	for (int i = 0; i < list_length(table->columns); i++)
		if (strcmp(column_at(table, i)->name, name) == 0)
			return i;
	return -1;
}

static void
receive_count(const PGresult *row, void *argument)
{
	const node_count *node = argument;
	int64 position = number_at(row, OUT_POSITION) - 1;
	shard_count found = {.column = column_named(node->table, PQgetvalue(row, 0, OUT_ATTRIBUTE)),
						 .key.epoch = (uint32) number_at(row, OUT_EPOCH),
						 .n_values = number_at(row, OUT_N_VALUES),
						 .updates_left = (uint32) number_at(row, OUT_UPDATES_LEFT)};
	bool known;

	if (!PQgetisnull(row, 0, OUT_N_VALUES) && found.n_values == 0)
		return;
	if (found.n_values == 0 || found.column < 0 || position < 0 ||
		position >= list_length(node->placements) ||
		!read_hex(found.key.keyring, UE_KEYRING_BYTES, row, OUT_KEYRING) ||
		!read_hex(found.key.id, UE_KEY_ID_BYTES, row, OUT_KEY_ID))
		ereport(ERROR, errcode(ERRCODE_CONNECTION_EXCEPTION),
				errmsg("a node could not count its shards"), errhidesecrets());
	found.shard = ((placement *) list_nth(node->placements, (int) position))->shard;

	shard_count *highest = hash_search(node->highest, &found, HASH_ENTER, &known);

	found.n_values = known ? Max(found.n_values, highest->n_values) : found.n_values;
	found.updates_left =
		known ? Min(found.updates_left, highest->updates_left) : found.updates_left;
	*highest = found;
}

static remote *
start_counting(node_count *node)
{
	return citus_start(
		((placement *) linitial(node->placements))->node,
		(remote_statement){
			psprintf(
				"SELECT pg_catalog.array_position($1::pg_catalog.regclass[], relation), "
				"attribute, keyring, epoch, key_id, n_values, updates_left "
				"FROM %s(CASE WHEN pg_catalog.set_config('lock_timeout', $2, true) IS NOT NULL "
				"THEN $1::pg_catalog.regclass[] END)",
				extension_name(node->table->schema, "ue_status")),
			{AS_TEXT(names_of(node->placements)), AS_TEXT(number_text(LockTimeout))},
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

bool
count_in_shards(const encrypted_table *table, void (*add)(const shard_count *, void *),
				void *argument)
{
	MemoryContext caller = switch_to_own_memory();
	/* Up to the key's end, a shard_count has no padding. */
	HASHCTL layout = {.keysize = offsetof(shard_count, key) + sizeof(ue_key_name),
					  .entrysize = sizeof(shard_count),
					  .hcxt = CurrentMemoryContext};
	HTAB *highest =
		hash_create("ue shard counts", 64, &layout, HASH_ELEM | HASH_BLOBS | HASH_CONTEXT);
	List *placements = citus_placements(table->oid);
	List *remotes = NIL;
	HASH_SEQ_STATUS entries;
	const shard_count *entry;
	ListCell *cell;

	foreach (cell, groups_of(placements, false))
	{
		node_count *node = palloc(sizeof *node);

		*node = (node_count){table, lfirst(cell), highest};
		remotes = lappend(remotes, start_counting(node));
	}
	while (remotes_advance(remotes, INT_MAX))
		continue;

	/* Before any error, which may only say that the old copy is gone. */
	bool stayed = same_placements(placements, citus_placements(table->oid));

	if (stayed)
		remotes_finish(remotes);
	hash_seq_init(&entries, highest);
	while ((entry = hash_seq_search(&entries)) != NULL)
		add(entry, argument);
	drop_own_memory(caller);
	return stayed;
}

/* The copies of a shard share a seed, so that they stay the same to the byte. */
void
start_sweeping_shards(shard_sweep *sweep, const List *placements)
{
	List *groups = groups_of(placements, true);
	const char *sql = psprintf(
		"CALL %s($1::%s, $2::pg_catalog.regclass[], $3::pg_catalog.int4, $4::pg_catalog.float8, "
		"$5::pg_catalog.int4, $6::pg_catalog.int4, $7::pg_catalog.bytea)",
		extension_name(sweep->schema, "ue_rotate_shards"),
		extension_name(sweep->schema, "ue_token"));
	ue_bytes seed = {palloc(UE_MIN_SEED_BYTES), UE_MIN_SEED_BYTES};
	ListCell *cell;

	if (!pg_strong_random((void *) seed.data, seed.size))
		ereport(ERROR, errcode(ERRCODE_SYSTEM_ERROR), errmsg("could not generate random bytes"),
				errhidesecrets());
	foreach (cell, groups)
	{
		const placement *first = linitial((List *) lfirst(cell));
		/* A row's place, and so its part, differs between the copies. */
		int parts = first->is_replicated ? Min(1, sweep->share.parts) : sweep->share.parts;
		double rate = Max(0.001, sweep->max_rate / list_length(groups));

		if (first->is_replicated && sweep->share.part > 0)
			continue;

		remote *started = citus_start(
			first->node,
			(remote_statement){sql,
							   {sweep->token, AS_TEXT(names_of(lfirst(cell))),
								AS_TEXT(number_text(sweep->batch_size)),
								AS_TEXT(sweep->max_rate > 0 ? psprintf("%g", rate) : NULL),
								AS_TEXT(parts > 0 ? number_text(sweep->share.part) : NULL),
								AS_TEXT(number_text(parts)),
								first->is_replicated ? seed : AS_TEXT(NULL)},
							   7});

		sweep->remotes = lappend(sweep->remotes, started);
		if (first->is_first)
			sweep->counted = lappend(sweep->counted, started);
	}
	remotes_send(sweep->remotes);
	ue_wipe((void *) seed.data, seed.size);
}

static const placement *
placement_of(const encrypted_table *table, const List *placements, int64 block)
{
	for (int i = 0; i < list_length(placements); i++)
		if (((placement *) list_nth(placements, i))->id == block / BLOCKS_IN_PLACEMENT)
			return list_nth(placements, i);
	ereport(
		ERROR, errcode(ERRCODE_T_R_SERIALIZATION_FAILURE),
		errmsg("%s has no shard at this block: one has moved, or the client does not know Citus",
			   table->name),
		errhint("Run it again, with a ue command of version 1.1 or later."));
}

static remote_statement
on_blocks(const char *sql, const placement *p, int64 first_block, int64 end_block)
{
	int64 start = p->id * BLOCKS_IN_PLACEMENT;

	return (remote_statement){sql,
							  {AS_TEXT(p->name), AS_TEXT(number_text(first_block - start)),
							   AS_TEXT(number_text(Max(first_block, end_block) - start))},
							  3};
}

typedef struct value_reading
{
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
	reading->receive(&place, PQgetvalue(row, 0, 1), datum_from_bytes(ciphertext),
					 reading->argument);
	drop_own_memory(caller);
}

void
read_shard_values(const encrypted_table *table, int64 first_block, int64 end_block,
				  value_receiver receive, void *argument)
{
	MemoryContext caller = switch_to_own_memory();
	const placement *p = placement_of(table, citus_placements(table->oid), first_block);
	remote_statement statement = on_blocks(
		psprintf(
			"SELECT row_ctid::pg_catalog.text, attribute, value FROM %s($1::pg_catalog.regclass, "
			"$2::pg_catalog.int8, $3::pg_catalog.int8)",
			extension_name(table->schema, "ue_values")),
		p, first_block, end_block);

	statement.binary_rows = true;
	statement.receive = receive_value;
	statement.argument = &(value_reading){receive, argument};
	remotes_finish(list_make1(citus_start(p->node, statement)));
	(void) placement_of(table, citus_placements(table->oid), first_block);
	drop_own_memory(caller);
}

static void
receive_number(const PGresult *row, void *number)
{
	*(int64 *) number = number_at(row, 0);
}

int64
replace_in_shard(const encrypted_table *table, int64 first_block, int64 end_block,
				 const char *spent, const char *fresh)
{
	MemoryContext caller = switch_to_own_memory();
	List *placements = citus_placements(table->oid);
	const placement *named = placement_of(table, placements, first_block);
	const char *sql = psprintf("SELECT %1$s($1::pg_catalog.regclass, $2::pg_catalog.int8, "
							   "$3::pg_catalog.int8, $4::%2$s[], $5::%2$s[])",
							   extension_name(table->schema, "ue_replace_spent"),
							   extension_name(table->schema, "ue_ciphertext"));
	List *remotes = NIL;
	int64 replaced = 0;

	for (int i = 0; i < list_length(placements); i++)
	{
		const placement *p = list_nth(placements, i);
		int64 start = p->id * BLOCKS_IN_PLACEMENT;
		remote_statement statement = p == named ? on_blocks(sql, p, first_block, end_block)
												: on_blocks(sql, p, start, start + MaxBlockNumber);

		statement.parameters[statement.n_parameters++] = AS_TEXT(spent);
		statement.parameters[statement.n_parameters++] = AS_TEXT(fresh);
		statement.receive = p == named ? receive_number : NULL;
		statement.argument = &replaced;
		if (p->shard == named->shard)
			remotes = lappend(remotes, citus_start(p->node, statement));
	}
	remotes_finish(remotes);
	drop_own_memory(caller);
	return replaced;
}
