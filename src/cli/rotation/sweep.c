/* Trying a token on the server, and running CALL ue_rotate in several databases and connections. */
#include "keys/tagging.h"
#include "rotation.h"
#include "db/waiting.h"

/* One database's sweep. */
typedef struct sweep
{
	rotated_database *in;
	bool *busy; /* for each connection */
	int64_t rotated;
	/* For the meter.  The job is done without a monitor just as well. */
	database *monitor;
	const char *since;
	int64_t reported;
} sweep;

/* Server and client must agree on this very token before it touches a real value. */
bool
probe_token(const rotation *r, database *db, const ue_secret_key *source, ue_bytes token)
{
	static const char probe[] = "This is a probe. It fills more than one block, so that every "
								"column of the token gets used; and it is no secret.";
	const ue_bytes value = {probe, sizeof probe};
	bool has_tag = ue_chain_length(source) > 0 && ue_tags_carry_over(source, r->target_key);
	ue_tag_verdict verdict;
	handles *old = handles_new();
	handles *sent = handles_new();
	handles *back = handles_new();

	check(ue_pubkey(&old->buffer, source), r->file.name);
	handles_make_encryptor(old);
	check(encrypt_with_label(&sent->buffer, old->encryptor, r->file.keys, has_tag ? "probe" : NULL,
							 value, (ue_bytes){0}, UE_MODE_FULL),
		  NULL);
	check(ue_keyset_load(&back->keys, ue_secret_key_bytes(r->target_key)), NULL);
	check(ue_decryptor_new(&back->decryptor, back->keys), NULL);

	rows *updated = database_try(
		db, flagged(BINARY_RESULT, QUERY("SELECT @.ue_update($1::@.ue_token, $2::@.ue_ciphertext)",
										 token, ue_view(sent->buffer))));

	if (updated == NULL)
		return false;
	if (ue_decrypt(&back->buffer, back->decryptor, row_bytes(updated, 0, 0), (ue_bytes){0}) !=
			UE_OK ||
		back->buffer.size != value.size || memcmp(back->buffer.data, probe, value.size) != 0 ||
		ue_verify_tag(&verdict, back->decryptor, row_bytes(updated, 0, 0)) != UE_OK ||
		verdict != (has_tag ? UE_TAG_RIGHT : UE_TAG_NONE))
		die("%s: a probe value did not survive the token, so no data was touched with it\nhint: "
			"check that the server runs a sound build of ue",
			db->name);
	memory_free(updated);
	memory_free(back);
	memory_free(sent);
	memory_free(old);
	return true;
}

/* As an array literal, or empty if there are none. */
static text
tables_to_sweep(const rotated_database *s, const char *source_id)
{
	text oids = {0};

	for (const key_count *t = s->found.at; t < s->found.at + s->found.count; t++)
	{
		if (t->key_id != NULL && strcmp(t->key_id, source_id) == 0 && is_sweepable(t))
		{
			text_append_string(&oids, oids.size == 0 ? "{" : ",");
			text_append_string(&oids, t->oid);
		}
	}
	if (oids.size > 0)
		text_append_string(&oids, "}");
	return oids;
}

static void
ask_for_progress(sweep *s, const char *source_id)
{
	rows *sum = database_try(
		s->monitor,
		flagged(MAY_FAIL, QUERY("SELECT COALESCE(pg_catalog.sum(rotated), 0) FROM @.ue_progress "
								"WHERE old_key_id == $1::pg_catalog.text AND started_at "
								"OPERATOR(pg_catalog.>=) $2::pg_catalog.timestamptz",
								TEXT(source_id), TEXT(s->since))));

	s->reported = sum != NULL ? row_number(sum, 0, 0) : s->reported;
	memory_free(sum);
}

static void
show_progress(rotation *r, sweep *sweeps, size_t count, const char *source_id)
{
	int64_t done = r->rotated + r->reencrypted;

	for (sweep *s = sweeps; s < sweeps + count; s++)
	{
		if (s->monitor != NULL && !s->in->failed)
			ask_for_progress(s, source_id);
		done += s->reported;
	}
	meter_show(&r->progress, done);
}

/* Returns whether the connection is still busy. */
static bool
collect_result(sweep *s, size_t part)
{
	database *db = s->in->connections.at[part];

	while (s->busy[part] && (!PQconsumeInput(db->connection) || !PQisBusy(db->connection)))
	{
		bool failed = false;
		rows *result = database_receive(db, &failed);

		s->busy[part] = result != NULL;
		s->rotated += result != NULL && result->count == 1 ? row_number(result, 0, 0) : 0;
		s->in->failed = s->in->failed || failed;
		memory_free(result);
	}
	return s->busy[part];
}

/* Returns whether any is still at work. */
static bool
wait_for_sweeps(sweep *sweeps, size_t count)
{
	size_t connections = 0;

	for (const sweep *s = sweeps; s < sweeps + count; s++)
		connections += s->in->connections.count;

	database_list busy = {memory_new(connections * sizeof(database *)), 0};

	for (sweep *s = sweeps; s < sweeps + count; s++)
	{
		size_t before = busy.count;

		for (size_t part = 0; part < s->in->connections.count; part++)
			if (collect_result(s, part))
				busy.at[busy.count++] = s->in->connections.at[part];
		/* The others give up on rows that the last one holds, so only its warnings are true. */
		for (size_t part = 0; part < s->in->connections.count; part++)
			s->in->connections.at[part]->quiet = busy.count - before > 1;
	}
	wait_for_any(busy.at, busy.count);
	memory_free(busy.at);
	return busy.count > 0;
}

static void
send_call(const rotation *r, const rotated_database *s, size_t part, ue_bytes token,
		  const char *tables)
{
	const char *sql =
		format_text("CALL @.%s($1::@.ue_token, $2::pg_catalog.regclass[], "
					"$3::pg_catalog.int4, $4::pg_catalog.float8, %s"
					"NULL::pg_catalog.int8, NULL::pg_catalog.int8)",
					r->pass == 0 ? "ue_rotate_part" : "ue_rotate",
					r->pass == 0 ? format_text("%zu, %zu, ", part, s->connections.count) : "");
	const char *rate = r->max_rate > 0
						   ? format_text("%f", (double) r->max_rate / (double) s->connections.count)
						   : NULL;

	database_send(
		s->connections.at[part],
		QUERY(sql, token, TEXT(tables), TEXT(format_text("%u", r->batch_size)), TEXT(rate)));
}

/* Returns false if there is nothing to sweep, or the database has failed. */
static bool
start_sweep(const rotation *r, sweep *s, const char *source_id, ue_bytes token)
{
	text tables = s->in->failed ? (text){0} : tables_to_sweep(s->in, source_id);

	if (tables.size == 0)
		return false;

	const rows *now = database_try(
		s->in->found.db, COMMAND("SELECT pg_catalog.to_json(pg_catalog.clock_timestamp())"));

	s->in->failed = now == NULL;
	if (s->in->failed)
		return false;
	s->since = row_text(now, 0, 0);
	s->monitor = database_connect_again(s->in->found.db);
	s->busy = memory_new(s->in->connections.count * sizeof *s->busy);
	for (size_t part = 0; part < s->in->connections.count; part++)
	{
		send_call(r, s->in, part, token, tables.data);
		s->busy[part] = true;
	}
	return true;
}

void
sweep_databases(rotation *r, const char *source_id, ue_bytes token)
{
	sweep *sweeps = memory_new(r->n_databases * sizeof *sweeps);
	size_t count = 0;

	for (size_t i = 0; i < r->n_databases; i++)
	{
		sweeps[count].in = &r->databases[i];
		count += start_sweep(r, &sweeps[count], source_id, token);
	}
	while (wait_for_sweeps(sweeps, count))
		if (meter_is_due(&r->progress))
			show_progress(r, sweeps, count, source_id);
	for (const sweep *s = sweeps; s < sweeps + count; s++)
	{
		r->rotated += s->rotated;
		memory_free(s->monitor);
	}
}
