/* Trying a token on the server, and running CALL ue_rotate in several databases and connections. */
#include "keys/tagging.h"
#include "rotation.h"

/*
 * Any role may change these, in a pooled session too.  Each could put the token into the log: a
 * custom plan has it as a constant, which auto_explain prints.
 */
static rows *
try_update(database *db, ue_bytes token, ue_bytes value)
{
	const char *sql =
		format_text("SELECT %1$s.ue_update($1::%1$s.ue_token, $2::%1$s.ue_ciphertext)", db->schema);
	query steps[] = {
		COMMAND("SELECT pg_catalog.set_config('debug_print_plan', 'off', true), "
				"pg_catalog.set_config('plan_cache_mode', 'force_generic_plan', true), "
				"pg_catalog.set_config('log_parameter_max_length_on_error', '0', true)"),
		flagged(BINARY_RESULT, QUERY(sql, token, value))};

	if (!schema_is_unchanged(db))
		return NULL;
	database_send_all(db, steps, 2);
	return database_result_among(db, steps, 2, 1);
}

/* Server and client must agree on this very token before it touches a real value. */
bool
probe_token(const rotation *r, database *db, const ue_secret_key *source, ue_bytes token)
{
	static const char probe[] = "This is a probe. It fills more than one block, so that every "
								"column of the token gets used; and it is no secret.";
	const ue_bytes value = {probe, sizeof probe};
	bool has_tag = ue_chain_length(source) > 0 && ue_tags_carry_over(source, r->target_key);
	ue_tag_verdict verdict;
	handles *old = keyfile_handles(&r->file, source);
	handles *sent = handles_new();
	handles *back = handles_new();

	check(encrypt_with_label(&sent->buffer, old->encryptor, r->file.keys, has_tag ? "probe" : NULL,
							 value, (ue_bytes){0}, UE_MODE_FULL),
		  NULL);
	check(ue_keyset_load(&back->keys, ue_secret_key_bytes(r->target_key)), NULL);
	check(ue_decryptor_new(&back->decryptor, back->keys), NULL);

	rows *updated = try_update(db, token, ue_view(sent->buffer));

	if (updated == NULL)
		return false;
	if (ue_decrypt(&back->buffer, back->decryptor, row_bytes(updated, 0, 0), (ue_bytes){0}) !=
			UE_OK ||
		back->buffer.size != value.size || memcmp(back->buffer.data, probe, value.size) != 0 ||
		ue_verify_tag(&verdict, back->decryptor, row_bytes(updated, 0, 0)) != UE_OK ||
		verdict != (has_tag ? UE_TAG_RIGHT : UE_TAG_NONE))
		die("%s: a probe value did not survive the token, so the token was applied to no data\n"
			"hint: check that the server runs a sound build of ue",
			db->name);
	memory_free(updated);
	memory_free(back);
	memory_free(sent);
	memory_free(old);
	return true;
}

static query
call_to_sweep(const rotation_run *run, const database *db, const char *tables, size_t part,
			  size_t parts)
{
	/* Without a part, ue_rotate_part is ue_rotate but for the row in the history. */
	bool has_part = run->pass == 0 || db->minor_version >= 2;
	bool has_many = is_for_folder(run);
	const char *share = run->pass == 0 ? format_text("%zu, %zu, ", part, parts)
									   : "NULL::pg_catalog.int4, NULL::pg_catalog.int4, ";
	const char *sql = format_text(
		"CALL %1$s.%2$s($1::%1$s.ue_token%3$s, $2::pg_catalog.regclass[], $3::pg_catalog.int4, "
		"$4::pg_catalog.float8, %4$s%5$sNULL::pg_catalog.int8, NULL::pg_catalog.int8)",
		db->schema,
		has_many   ? "ue_rotate_many"
		: has_part ? "ue_rotate_part"
				   : "ue_rotate",
		has_many ? "[]" : "", has_part ? share : "", has_many ? "NULL::pg_catalog.bytea, " : "");
	const char *rate =
		run->max_rate > 0 ? format_text("%f", (double) run->max_rate / (double) parts) : NULL;

	return QUERY(sql, text_bytes(run->group.tokens), TEXT(tables),
				 TEXT(format_text("%u", run->batch_size)), TEXT(rate));
}

static void
show_progress(void *argument)
{
	rotation_run *run = argument;
	int64_t done = run->rotated + run->reencrypted;

	for (const value_counts *s = run->found; s < run->found + run->n_databases; s++)
		for (size_t i = 0; i < s->connections.count; i++)
			done += s->connections.at[i]->rotated;
	meter_show(&run->progress, done);
}

static bool
has_token_for(const move_group *group, const key_count *t)
{
	for (const move *m = group->at; m < group->at + group->count; m++)
		if (is_sweepable_under(t, m->from.id) && has_token_from(m->r, m->source))
			return true;
	return false;
}

static text
tables_to_sweep(const move_group *group, const value_counts *s)
{
	const char *last = "";
	text tables = {0};

	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (strcmp(t->oid, last) != 0 && has_token_for(group, t))
			array_append(&tables, last = t->oid);
	return tables;
}

/* NULL if there is none.  A pooler may have none to give until the first is free. */
static database *
connect_aside(const database *first)
{
	database *db = first->pooled ? NULL : database_connect_again(first);

	if (db == NULL)
		return NULL;
	(void) database_hide_parameters(db);
	/* It uses each token once. */
	memory_free(database_try(db, flagged(MAY_FAIL, COMMAND("SET ue.cache_size = 0"))));
	return db;
}

static bool
has_connections_aside(rotation_run *run)
{
	if (run->aside == NULL)
	{
		run->aside = memory_new(run->n_databases * sizeof(database *));
		for (size_t i = 0; i < run->n_databases; i++)
			run->aside[i] = connect_aside(run->found[i].db);
	}
	for (size_t i = 0; i < run->n_databases; i++)
		if (run->aside[i] == NULL)
			return false;
	return true;
}

database *
idle_connection(const rotation_run *run, size_t database_index)
{
	return run->n_sweeps > 0 ? run->aside[database_index] : run->found[database_index].db;
}

bool
drop_broken_connection(rotation_run *run, size_t database_index)
{
	if (run->n_sweeps == 0 || PQstatus(run->aside[database_index]->connection) == CONNECTION_OK)
		return false;
	memory_free(run->aside[database_index]);
	run->aside[database_index] = NULL;
	finish_sweep(run);
	return true;
}

void
start_sweep(rotation_run *run, bool has_next_group)
{
	for (value_counts *s = run->found; s < run->found + run->n_databases; s++)
	{
		size_t parts = run->pass == 0 ? s->connections.count : 1;

		s->failed = s->failed || !schema_is_unchanged(s->db);

		text tables = s->failed ? (text){0} : tables_to_sweep(&run->group, s);

		for (size_t part = 0; tables.size > 0 && part < parts; part++)
		{
			errand *e = ARRAY_ADD(run->sweeps, run->n_sweeps);

			*e = errand_of(s->connections.at[part],
						   call_to_sweep(run, s->db, tables.data, part, parts));
			e->argument = s;
		}
	}
	if (!has_next_group || !has_connections_aside(run))
		finish_sweep(run);
}

void
finish_sweep(rotation_run *run)
{
	if (run->n_sweeps == 0)
		return;
	run_errands(run->sweeps, run->n_sweeps, show_progress, run);
	for (const errand *e = run->sweeps; e < run->sweeps + run->n_sweeps; e++)
	{
		value_counts *s = e->argument;
		int64_t rotated = e->failed ? e->db->rotated : row_number(e->result, 0, 0);

		s->failed |= e->failed;
		run->rotated_in[s - run->found] += rotated;
		run->rotated += rotated;
		e->db->rotated = 0;
	}
	run->n_sweeps = 0;
}
