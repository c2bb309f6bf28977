/* This run's one row in each database's ue_history. */
#include <inttypes.h>

#include "rotation.h"

void
begin_in_history(rotation *r, size_t database_index)
{
	value_counts *s = &r->found[database_index];

	if (s->db->minor_version < 2)
		return;

	const rows *begun = database_try(
		s->db,
		QUERY(format_text("SELECT %s.ue_begin_rotation($1::pg_catalog.text, $2::pg_catalog.int8)",
						  s->db->schema),
			  TEXT(r->name), TEXT(format_text("%u", target_epoch(r)))));

	s->failed = s->failed || begun == NULL;
	r->events[database_index].id = begun != NULL ? row_number(begun, 0, 0) : 0;
}

bool
end_in_history(const rotation *r, size_t database_index, bool seems_done)
{
	database *db = r->found[database_index].db;

	if (r->events[database_index].id == 0 || PQstatus(db->connection) != CONNECTION_OK ||
		PQtransactionStatus(db->connection) != PQTRANS_IDLE)
		return seems_done && r->events[database_index].id == 0;

	query steps[] = {
		COMMAND("BEGIN ISOLATION LEVEL READ COMMITTED"),
		QUERY(format_text("SELECT %s.ue_end_rotation($1::pg_catalog.int8, $2::pg_catalog.bool, "
						  "$3::pg_catalog.int8, $4::pg_catalog.regclass[])",
						  db->schema),
			  TEXT(format_text("%" PRId64, r->events[database_index].id)),
			  TEXT(seems_done ? "t" : "f"),
			  TEXT(format_text("%" PRId64, r->events[database_index].rotated)),
			  TEXT(db->stored_elsewhere != NULL ? db->stored_elsewhere : "{}")),
		COMMAND("COMMIT")};

	database_send_all(db, steps, 3);

	const rows *ended = database_result_among(db, steps, 3, 1);

	if (ended != NULL && seems_done && !row_flag(ended, 0, 0))
		complain("%s: the last count, for ue_history, did not find every value rotated\n"
				 "hint: a writer may still use the old key; \"ue status\" names the column",
				 db->name);
	return ended != NULL && row_flag(ended, 0, 0);
}
