#include <inttypes.h>
#include <stdlib.h>

#include "binary_array.h"
#include "blocks.h"
#include "connection.h"
#include "rewrite.h"

#define MAX_BATCH_ROWS 10000
#define FIRST_BATCH_ROWS 16
#define MAX_STEPS 7
#define MAX_REFUSALS_NAMED 20
#define ALL_BLOCKS ((int64_t) UINT32_MAX)

enum
{
	FETCHED_PLACE,
	FETCHED_VERSION,
	FETCHED_VALUE,
	FETCHED_CONTEXT,
	FETCHED_FILE,
	FETCHED_PLACE_AS_TEXT,
	FETCHED_REFUSAL,
	FETCHED_TENANT
};

typedef struct leaf_scan
{
	rewrite *job;
	database *db;
	const char *oid;
	const char *name;
	char *fetch;
	bool is_nested; /* in a transaction of the caller's */
	/* What stores a batch.  Each has its text on the heap. */
	query steps[MAX_STEPS];
	size_t n_steps;
	size_t update_step;
	block_walk walk;
	/* The first row not looked at, in the next window's first block; and how many to take in. */
	int64_t offset;
	int64_t max_rows;
} leaf_scan;

typedef struct batch
{
	rows *fetched; /* NULL at the table's end */
	text places;
	text versions;
	text values;
} batch;

rewrite
rewrite_from(const options *given, premises *p)
{
	option_required(given, OPT_TABLE);
	option_required(given, OPT_COLUMN);

	rewrite job = {.premises = p,
				   .if_refused = "fix the row, and run this again",
				   .batch_size = option_number(given, OPT_BATCH_SIZE, 1, INT32_MAX, 500),
				   .max_rate = option_number(given, OPT_MAX_RATE, 1, INT32_MAX, 0)};

	if (job.batch_size > MAX_BATCH_ROWS)
		job.batch_size = MAX_BATCH_ROWS;
	/* No burst is longer than a second's worth. */
	if (job.max_rate > 0 && job.max_rate < job.batch_size)
		job.batch_size = job.max_rate;
	*p = (premises){.table = require_table(database_connect(given), given->value[OPT_TABLE])};
	/* Where a wait would hold others up, the job sets a limit of its own. */
	if (!p->table.db->pooled)
		database_do(p->table.db, COMMAND("SET lock_timeout = 0"));
	return job;
}

char *
declaring_own_writes(const database *db, const char *oid)
{
	return db->minor_version < 2
			   ? format_text("SELECT")
			   : format_text("SELECT %s.ue_own_writes('%s'::pg_catalog.regclass)", db->schema, oid);
}

/* With an operator the planner reads just those blocks; with a function it can use an index. */
static char *
fetch_statement(const rewrite *job, const char *oid, const char *name, const char *pending)
{
	return format_text(
		"SELECT place, version, value, context, "
		"    pg_relation_filenode('%2$s'::oid)::text, place::text, refusal, tenant "
		"FROM (SELECT *, sum(octet_length(value)) "
		"    OVER (ORDER BY place ROWS UNBOUNDED PRECEDING EXCLUDE CURRENT ROW) AS bytes_before "
		"    FROM (SELECT ctid AS place, xmin AS version, %3$s AS value, %4$s AS context, "
		"        %8$s AS refusal, %9$s AS tenant FROM ONLY %1$s "
		"        WHERE tableoid = '%2$s'::oid AND ctid = ANY (ARRAY(SELECT ctid FROM ONLY %1$s "
		"            WHERE %5$s AND (%6$s) ORDER BY 1 LIMIT $3::int8)) OFFSET 0) chosen) summed "
		"WHERE coalesce(bytes_before, 0) < %7$zu ORDER BY 1",
		name, oid, job->value, job->context,
		job->is_sparse ? "bttidcmp(ctid, $1::tid) >= 0 AND bttidcmp(ctid, $2::tid) < 0"
					   : "ctid >= $1::tid AND ctid < $2::tid",
		pending, job->batch_bytes, job->refusal != NULL ? job->refusal : "NULL::text",
		job->tenant != NULL ? job->tenant : "NULL::bytea");
}

/* Should a trigger wait for a lock, it gives up well before anyone checks for a deadlock. */
static char *
store_statement(const rewrite *job, const char *oid, const char *name)
{
	return format_text(
		"UPDATE ONLY %1$s t SET %3$s "
		"FROM ROWS FROM (pg_catalog.unnest($1::pg_catalog.tid[]), "
		"    pg_catalog.unnest($2::pg_catalog.xid[]), "
		"    pg_catalog.unnest($3::pg_catalog.bytea[])) v (place, version, value) "
		"WHERE t.tableoid OPERATOR(pg_catalog.=) '%2$s'::pg_catalog.oid "
		"AND t.ctid OPERATOR(pg_catalog.=) v.place AND t.xmin OPERATOR(pg_catalog.=) v.version "
		"AND t.ctid OPERATOR(pg_catalog.=) ANY (ARRAY(SELECT ctid FROM ONLY %1$s WHERE ctid "
		"    OPERATOR(pg_catalog.=) ANY (ARRAY(SELECT pg_catalog.unnest($1::pg_catalog.tid[]))) "
		"    FOR NO KEY UPDATE SKIP LOCKED)) "
		"AND (SELECT pg_catalog.pg_relation_filenode('%2$s'::pg_catalog.oid) "
		"    OPERATOR(pg_catalog.=) $4::pg_catalog.oid "
		"    AND pg_catalog.set_config('lock_timeout', '100', true) IS NOT NULL)",
		name, oid, job->assignments);
}

static void
add_step(leaf_scan *scan, query step)
{
	scan->steps[scan->n_steps++] = step;
}

/*
 * A deferred trigger must fire within the write, to count as part of it.  A caller with an open
 * transaction holds the table, and checks the premises by itself.
 */
static void
plan_steps(leaf_scan *scan)
{
	scan->is_nested = PQtransactionStatus(scan->db->connection) != PQTRANS_IDLE;
	if (!scan->is_nested)
		add_step(scan, COMMAND(format_text("BEGIN ISOLATION LEVEL READ COMMITTED")));
	add_step(scan, COMMAND(format_text("SET CONSTRAINTS ALL IMMEDIATE")));
	add_step(scan, COMMAND(declaring_own_writes(scan->db, scan->oid)));
	scan->update_step = scan->n_steps;
	add_step(scan, COMMAND(store_statement(scan->job, scan->oid, scan->name)));
	if (scan->is_nested)
		return;
	add_step(scan, COMMAND(format_text(
					   "SELECT pg_catalog.set_config('jit', 'off', true), "
					   "pg_catalog.set_config('quote_all_identifiers', 'off', true), "
					   "pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true)")));
	add_step(scan, asserting_premises(scan->job->premises, scan->oid));
	add_step(scan, flagged(MAY_BE_BLOCKED, COMMAND(format_text("COMMIT"))));
}

static rows *
fetch_window(const leaf_scan *scan)
{
	database *db = scan->db;
	char *from = format_text("(%s,%" PRId64 ")", scan->walk.from, scan->offset);
	char *to = format_text("(%s,0)", scan->walk.to);
	char *limit = format_text("%" PRId64, scan->max_rows);

	database_begin_reading(db);
	database_do(db, SCRIPT("SET LOCAL enable_seqscan = off"));

	rows *fetched =
		database_run(db, flagged(BINARY_RESULT | HOLDS_PLAINTEXT,
								 QUERY(scan->fetch, TEXT(from), TEXT(to), TEXT(limit))));

	database_end_reading(db);
	memory_free(limit);
	memory_free(to);
	memory_free(from);
	return fetched;
}

static void
move_past(leaf_scan *scan, const rows *fetched)
{
	const uint8_t *last = row_bytes(fetched, fetched->count - 1, FETCHED_PLACE).data;
	int64_t block = (int64_t) last[0] << 24 | last[1] << 16 | last[2] << 8 | last[3];
	int64_t rows_wanted = 2 * (int64_t) fetched->count + FIRST_BATCH_ROWS;

	walk_resume_at(&scan->walk, block);
	scan->offset = (last[4] << 8 | last[5]) + 1;
	scan->max_rows = rows_wanted < scan->job->batch_size ? rows_wanted : scan->job->batch_size;
}

static batch
fetch(leaf_scan *scan)
{
	for (; walk_next(&scan->walk); scan->offset = 0)
	{
		rows *fetched = fetch_window(scan);

		if (fetched->count > 0)
		{
			move_past(scan, fetched);
			return (batch){.fetched = fetched};
		}
		memory_free(fetched);
	}
	return (batch){0};
}

static ue_bytes
cell_of(const rows *fetched, int row, int column_number)
{
	return row_text(fetched, row, column_number) != NULL ? row_bytes(fetched, row, column_number)
														 : (ue_bytes){0};
}

static void
complain_of_row(const leaf_scan *scan, const batch *b, int row, const char *problem)
{
	complain("%s: %s, column %s, ctid %s: %s", scan->db->name, scan->name, scan->job->column,
			 row_text(b->fetched, row, FETCHED_PLACE_AS_TEXT), problem);
}

static _Noreturn void
die_at_row(const leaf_scan *scan, const batch *b, int row, const char *problem)
{
	complain_of_row(scan, b, row, problem);
	leave(EXIT_INCOMPLETE);
}

static void
convert(const leaf_scan *scan, batch *b)
{
	if (b->fetched == NULL)
		return;
	b->places = start_array(TYPE_TID);
	b->versions = start_array(TYPE_XID);
	b->values = start_array(TYPE_BYTEA);
	for (int i = 0; i < b->fetched->count; i++)
	{
		ue_bytes value = cell_of(b->fetched, i, FETCHED_VALUE);
		const char *problem = row_text(b->fetched, i, FETCHED_REFUSAL);

		scan->job->refusal_is_harmless = false;
		if (problem == NULL && value.data != NULL)
			problem =
				scan->job->convert(&value,
								   &(fetched_row){value, cell_of(b->fetched, i, FETCHED_CONTEXT),
												  cell_of(b->fetched, i, FETCHED_TENANT)},
								   scan->job->argument);
		if (problem != NULL && !scan->job->refusal_is_harmless)
			die_at_row(scan, b, i, problem);
		scan->job->refused += problem != NULL;
		if (problem != NULL && problem[0] != 0 && scan->job->passes == 1 &&
			scan->job->named++ < MAX_REFUSALS_NAMED)
			complain_of_row(scan, b, i, problem);
		if (problem != NULL)
			continue;
		append_element(&b->places, row_bytes(b->fetched, i, FETCHED_PLACE));
		append_element(&b->versions, row_bytes(b->fetched, i, FETCHED_VERSION));
		append_element(&b->values, value);
	}
}

static _Noreturn void
die_at_batch(const leaf_scan *scan, const batch *b, const char *advice)
{
	if (b->fetched->count == 1)
		note("hint: that was in %s, at ctid %s; %s", scan->name,
			 row_text(b->fetched, 0, FETCHED_PLACE_AS_TEXT), advice);
	else
		note("hint: that was in %s, between ctid %s and %s (--batch-size 1 shows which row); %s",
			 scan->name, row_text(b->fetched, 0, FETCHED_PLACE_AS_TEXT),
			 row_text(b->fetched, b->fetched->count - 1, FETCHED_PLACE_AS_TEXT), advice);
	leave(EXIT_INCOMPLETE);
}

static void
check_requirement(const leaf_scan *scan, const batch *b)
{
	database *db = scan->db;
	char *sql = format_text("SELECT min(n) FROM unnest($1::bytea[]) WITH ORDINALITY v (value, n) "
							"WHERE v.value IS NOT NULL AND NOT (%s)",
							scan->job->requirement);

	database_begin_reading(db);

	rows *unmet = database_try(db, flagged(HOLDS_PLAINTEXT, QUERY(sql, text_bytes(b->values))));

	if (unmet == NULL)
		die_at_batch(scan, b, "--type text takes any text");
	if (row_number(unmet, 0, 0) > 0)
		die_at_row(scan, b, (int) row_number(unmet, 0, 0) - 1, scan->job->if_unmet);
	database_end_reading(db);
	memory_free(unmet);
	memory_free(sql);
}

static void
send_batch(leaf_scan *scan, const batch *b)
{
	query *update = &scan->steps[scan->update_step];

	if (scan->job->requirement != NULL)
		check_requirement(scan, b);
	*update = flagged(HOLDS_PLAINTEXT | MAY_BE_BLOCKED,
					  QUERY(update->sql, text_bytes(b->places), text_bytes(b->versions),
							text_bytes(b->values), TEXT(row_text(b->fetched, 0, FETCHED_FILE))));
	database_send_all(scan->db, scan->steps, scan->n_steps);
}

/* If the table has changed, that is the better explanation. */
static void
recover(const leaf_scan *scan, const batch *b)
{
	database *db = scan->db;
	bool was_blocked = db->was_blocked;

	if (was_blocked && scan->is_nested)
		return;
	if (PQtransactionStatus(db->connection) != PQTRANS_IDLE)
		database_do(db, COMMAND("ROLLBACK"));
	database_begin_reading(db);
	check_premises(scan->job->premises, scan->oid);
	database_end_reading(db);
	if (!was_blocked)
		die_at_batch(scan, b, scan->job->if_refused);
}

static void
finish_batch(const leaf_scan *scan, const batch *b)
{
	rewrite *job = scan->job;
	rows *stored = database_result_among(scan->db, scan->steps, scan->n_steps, scan->update_step);

	if (stored == NULL)
		recover(scan, b);
	job->written += stored != NULL ? strtoll(PQcmdTuples(stored->result), NULL, 10) : 0;
	meter_show(&job->progress, job->written);
	memory_free(stored);
}

static void
release(batch *b)
{
	memory_free(b->fetched);
	text_free(&b->places);
	text_free(&b->versions);
	text_free(&b->values);
}

static bool
has_failed_transaction(const rewrite *job)
{
	return PQtransactionStatus(job->premises->table.db->connection) == PQTRANS_INERROR;
}

/* While the server stores one batch, the next is converted. */
static int64_t
rewrite_leaf(leaf_scan *scan, int64_t limit)
{
	batch next = fetch(scan);
	int64_t found = 0;

	convert(scan, &next);
	while (next.fetched != NULL && found <= limit && !has_failed_transaction(scan->job))
	{
		batch current = next;
		double started = seconds_now();

		next = fetch(scan);
		send_batch(scan, &current);
		convert(scan, &next);
		finish_batch(scan, &current);
		found += current.fetched->count;
		if (scan->job->max_rate > 0)
			pause_until(started + (double) current.fetched->count / scan->job->max_rate);
		release(&current);
	}
	release(&next);
	return found;
}

static int64_t
rewrite_leaves(rewrite *job, const char *pending, int64_t limit)
{
	database *db = job->premises->table.db;
	rows *leaves = list_leaves(&job->premises->table);
	int64_t found = 0;

	for (int i = 0; i < leaves->count && found <= limit && !has_failed_transaction(job); i++)
	{
		const char *oid = row_text(leaves, i, 0);
		const char *name = row_text(leaves, i, 1);
		leaf_scan scan = {.job = job,
						  .db = db,
						  .oid = oid,
						  .name = name,
						  .fetch = fetch_statement(job, oid, name, pending),
						  .walk = walk_blocks(0, row_number(leaves, i, 2),
											  job->is_sparse ? ALL_BLOCKS : 1, ALL_BLOCKS),
						  .max_rows = job->batch_size < FIRST_BATCH_ROWS ? job->batch_size
																		 : FIRST_BATCH_ROWS};

		plan_steps(&scan);
		found += rewrite_leaf(&scan, limit - found);
		memory_free(scan.fetch);
		for (size_t step = 0; step < scan.n_steps; step++)
			memory_free((char *) scan.steps[step].sql);
	}
	memory_free(leaves);
	return found;
}

int64_t
rewrite_pass(rewrite *job, int64_t limit)
{
	int64_t found = 0;

	job->passes++;
	job->refused = 0;
	if (job->n_groups <= 1 || job->is_sparse)
		return rewrite_leaves(job, job->pending, limit);
	for (int group = 0; group < job->n_groups && found <= limit; group++)
	{
		char *pending =
			format_text("CASE WHEN %s = %d THEN %s END", job->group, group, job->pending);

		found += rewrite_leaves(job, pending, limit - found);
		memory_free(pending);
	}
	return found;
}
