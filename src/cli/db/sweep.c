/* Trying a token on the server, and running CALL ue_rotate in several connections. */
#include <errno.h>
#include <poll.h>

#include "keys/tagging.h"
#include "rotation.h"

#define POLL_MILLISECONDS 100

typedef struct worker
{
	database *db;
	bool busy;
} worker;

/* Server and client must agree on this very token before it touches a real value. */
void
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

	rows *updated = database_run(
		db, flagged(BINARY_RESULT, QUERY("SELECT @.ue_update($1::@.ue_token, $2::@.ue_ciphertext)",
										 token, ue_view(sent->buffer))));

	if (ue_decrypt(&back->buffer, back->decryptor, row_bytes(updated, 0, 0), (ue_bytes){0}) !=
			UE_OK ||
		back->buffer.size != value.size || memcmp(back->buffer.data, probe, value.size) != 0 ||
		ue_verify_tag(&verdict, back->decryptor, row_bytes(updated, 0, 0)) != UE_OK ||
		verdict != (has_tag ? UE_TAG_RIGHT : UE_TAG_NONE))
		die("%s: a probe value did not survive the token, so no data was touched with it\nhint: "
			"check that the server runs a sound build of ue",
			db->label);
	memory_free(updated);
	memory_free(back);
	memory_free(sent);
	memory_free(old);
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

/* Returns whether the connection still serves. */
static bool
show_progress(rotation *r, database *monitor, const char *since, const char *source_id,
			  int64_t rotated_before)
{
	rows *sum = database_try(
		monitor,
		flagged(MAY_FAIL, QUERY("SELECT COALESCE(pg_catalog.sum(rotated), 0) FROM @.ue_progress "
								"WHERE old_key_id == $1::pg_catalog.text AND started_at "
								"OPERATOR(pg_catalog.>=) $2::pg_catalog.timestamptz",
								TEXT(source_id), TEXT(since))));

	if (sum == NULL)
		return false;
	meter_show(&r->progress, rotated_before + row_number(sum, 0, 0));
	memory_free(sum);
	return true;
}

static void
collect_result(rotation *r, rotated_database *s, worker *w)
{
	bool failed = false;

	while (w->busy && (!PQconsumeInput(w->db->connection) || !PQisBusy(w->db->connection)))
	{
		rows *result = database_receive(w->db, &failed);

		w->busy = result != NULL;
		r->rotated += result != NULL && result->count == 1 ? row_number(result, 0, 0) : 0;
		memory_free(result);
	}
	s->failed = s->failed || failed;
}

/* Returns how many are still at work. */
static size_t
wait_for_workers(rotation *r, rotated_database *s, worker *workers)
{
	struct pollfd *sockets = memory_new(s->connections.count * sizeof *sockets);
	size_t busy = 0;

	for (size_t i = 0; i < s->connections.count; i++)
	{
		collect_result(r, s, &workers[i]);
		if (workers[i].busy)
			sockets[busy++] = (struct pollfd){PQsocket(workers[i].db->connection), POLLIN, 0};
	}
	/* The others give up on rows that the last one holds, so only its warnings are true. */
	for (size_t i = 0; i < s->connections.count; i++)
		workers[i].db->quiet = busy > 1;
	if (busy > 0 && poll(sockets, busy, POLL_MILLISECONDS) < 0 && errno != EINTR)
		die("could not wait for the server: %s", strerror(errno));
	memory_free(sockets);
	return busy;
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

void
sweep_database(rotation *r, rotated_database *s, const char *source_id, ue_bytes token)
{
	text tables = tables_to_sweep(s, source_id);
	database *first = s->found.db;
	const rows *now =
		tables.size > 0
			? database_try(first,
						   COMMAND("SELECT pg_catalog.to_json(pg_catalog.clock_timestamp())"))
			: NULL;

	s->failed = s->failed || (tables.size > 0 && now == NULL);
	if (now == NULL)
		return;

	worker *workers = memory_new(s->connections.count * sizeof *workers);
	int64_t rotated_before = r->rotated + r->reencrypted;
	/* The job is done without it just as well. */
	database *monitor = database_connect_again(first);
	bool shows_progress = monitor != NULL;

	for (size_t i = 0; i < s->connections.count; i++)
	{
		workers[i] = (worker){s->connections.at[i], true};
		send_call(r, s, i, token, tables.data);
	}
	while (wait_for_workers(r, s, workers) > 0)
		if (shows_progress && meter_is_due(&r->progress) && !s->failed)
			shows_progress =
				show_progress(r, monitor, row_text(now, 0, 0), source_id, rotated_before);
	memory_free(monitor);
}
