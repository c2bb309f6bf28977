/* Each rotation's one row in each database's ue_history. */
#include <inttypes.h>

#include "rotation.h"

static bool
awaits_row(const rotation *r)
{
	return r->is_published && !r->is_in_history;
}

/* A name that has been deleted meanwhile gets no row, and must not fail the others. */
static void
begin_in_database(const rotation_run *run, size_t database_index, text names, text epochs)
{
	value_counts *s = &run->found[database_index];
	const rows *begun = database_try(
		s->db,
		QUERY(format_text(
				  "SELECT coalesce((SELECT %1$s.ue_begin_rotation(name, epoch) FROM %1$s.ue_keys "
				  "    WHERE name OPERATOR(pg_catalog.=) begun.name AND epoch "
				  "OPERATOR(pg_catalog.=) begun.epoch), 0) "
				  "FROM ROWS FROM (pg_catalog.unnest($1::pg_catalog.text[]), "
				  "    pg_catalog.unnest($2::pg_catalog.int8[])) begun (name, epoch)",
				  s->db->schema),
			  TEXT(names.data), TEXT(epochs.data)));
	int row = 0;

	s->failed = s->failed || begun == NULL;
	FOR_EACH_ROTATION (r, run)
		if (awaits_row(r) && begun != NULL)
			r->events[database_index].id = row_number(begun, row++, 0);
}

void
begin_in_history(const rotation_run *run)
{
	text names = {0}, epochs = {0};

	FOR_EACH_ROTATION (r, run)
	{
		if (!awaits_row(r))
			continue;
		array_append_text(&names, r->name);
		array_append(&epochs, format_text("%u", target_epoch(r)));
	}
	for (size_t i = 0; names.size > 0 && i < run->n_databases; i++)
		if (run->found[i].db->minor_version >= 2)
			begin_in_database(run, i, names, epochs);
	FOR_EACH_ROTATION (r, run)
		r->is_in_history = r->is_published;
}

/* Tenants share their sweeps, so nobody knows how many values of each were rotated. */
static const rows *
try_ending(const rotation_run *run, size_t database_index, text events, text verdicts)
{
	database *db = run->found[database_index].db;

	if (PQstatus(db->connection) != CONNECTION_OK ||
		PQtransactionStatus(db->connection) != PQTRANS_IDLE)
		return NULL;

	query steps[] = {
		COMMAND("BEGIN ISOLATION LEVEL READ COMMITTED"),
		QUERY(format_text("SELECT pg_catalog.unnest(%s.ue_end_rotations($1::pg_catalog.int8[], "
						  "$2::pg_catalog.bool[], $3::pg_catalog.int8, $4::pg_catalog.regclass[]))",
						  db->schema),
			  TEXT(events.data), TEXT(verdicts.data),
			  TEXT(format_text("%" PRId64,
							   is_for_folder(run) ? -1 : run->rotated_in[database_index])),
			  TEXT(db->stored_elsewhere != NULL ? db->stored_elsewhere : "{}")),
		COMMAND("COMMIT")};

	database_send_all(db, steps, 3);
	return database_result_among(db, steps, 3, 1);
}

void
end_in_history(const rotation_run *run, size_t database_index)
{
	text events = {0}, verdicts = {0};
	bool disagrees = false;
	int row = 0;

	for (const rotation *r = run->at; r < run->at + run->count; r++)
	{
		if (r->events[database_index].id == 0)
			continue;
		array_append(&events, format_text("%" PRId64, r->events[database_index].id));
		array_append(&verdicts, r->events[database_index].is_done ? "t" : "f");
	}

	const rows *ended = events.size > 0 ? try_ending(run, database_index, events, verdicts) : NULL;

	for (const rotation *r = run->at; r < run->at + run->count; r++)
	{
		history_event *event = &r->events[database_index];

		if (event->id == 0)
			continue;

		bool is_confirmed = ended != NULL && row_flag(ended, row++, 0);

		disagrees = disagrees || (ended != NULL && event->is_done && !is_confirmed);
		event->is_done = is_confirmed;
	}
	if (disagrees)
		complain("%s: the last count, for ue_history, did not find every value rotated\n"
				 "hint: a writer may still use the old key; \"ue status\" names the column",
				 run->found[database_index].db->name);
}
