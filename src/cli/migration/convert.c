/* What becomes of each value, and the check that nothing was lost by it. */
#include <openssl/crypto.h>
#include <string.h>

#include "csv/doubts.h"
#include "io/encoding.h"
#include "keys/tagging.h"
#include "migration.h"

#define BATCH_BYTES ((size_t) 8 << 20)
/* A full-mode ciphertext is about this many times as long as its value. */
#define EXPANSION 27

static const char *
open_into(handles *into, const migration *m, ue_bytes ciphertext, ue_bytes context)
{
	ue_buffer_free(&into->buffer);
	return failure_of(ue_decrypt(&into->buffer, m->keys->decryptor, ciphertext, context));
}

static const char *
why_not_found(const migration *m, ue_bytes ciphertext, ue_bytes plaintext)
{
	handles *tags = handles_new();
	ue_tag_info stored;
	ue_result result = ue_inspect_tag(&stored, ciphertext);
	bool is_found = false;

	if (result == UE_OK)
		result = ue_tags(&tags->buffer, m->keyset, string_bytes(m->label), plaintext);
	for (size_t at = 0; at < tags->buffer.size; at += UE_TAG_BYTES)
		is_found = is_found || memcmp(tags->buffer.data + at, stored.tag, UE_TAG_BYTES) == 0;
	memory_free(tags);
	return result != UE_OK || is_found ? failure_of(result) : "its tag is wrong";
}

static const char *
why_not_equal(const migration *m, ue_bytes ciphertext, ue_bytes context, ue_bytes plaintext)
{
	const char *problem = open_into(m->reopened, m, ciphertext, context);

	if (problem == NULL &&
		(m->reopened->buffer.size != plaintext.size ||
		 CRYPTO_memcmp(m->reopened->buffer.data, plaintext.data, plaintext.size) != 0))
		return "it decrypts to another value";
	return problem == NULL && m->label != NULL ? why_not_found(m, ciphertext, plaintext) : problem;
}

static const char *
convert_value(ue_bytes *result, ue_bytes value, ue_bytes context, void *argument)
{
	const migration *m = argument;
	const char *problem;

	context = m->context.name != NULL ? context : m->fixed_context;
	if (context.data == NULL)
		return "the context is NULL, and the row has a value that needs one";
	if (m->way == TO_PLAINTEXT)
	{
		problem = open_into(m->converted, m, value, context);
		*result = ue_view(m->converted->buffer);
		if (problem == NULL && !m->plain_is_bytea && !is_text(*result))
			return "the value is not text\nhint: --abandon this job, and give --type bytea";
		return problem;
	}
	if (is_ciphertext_already(value))
		return "the value is a ciphertext already";
	ue_buffer_free(&m->converted->buffer);
	problem = failure_of(encrypt_with_label(&m->converted->buffer, m->keys->encryptor, m->keyset,
											m->label, value, context, m->mode));
	*result = ue_view(m->converted->buffer);
	return problem == NULL && m->checks_each_value ? why_not_equal(m, *result, context, value)
												   : problem;
}

static const char *
plaintext_in(const migration *m, const char *quoted)
{
	return m->plain_is_bytea ? format_text("%s::bytea", quoted) : text_form_of(quoted);
}

static const char *
context_in(const migration *m, const char *quoted)
{
	return m->context.name != NULL ? text_form_of(quoted) : "NULL::bytea";
}

/* Comparing images needs no equality for the type, tells 1.0 from 1.00, and can be indexed. */
static const char *
pending_condition(const migration *m)
{
	bool has_context = m->context.name != NULL;

	return format_text(
		"pg_catalog.num_nulls(%1$s, %2$s) OPERATOR(pg_catalog.=) 1 "
		"OR (pg_catalog.num_nulls(%1$s) OPERATOR(pg_catalog.=) 0 AND "
		"pg_catalog.record_image_ne(ROW(%1$s::%3$s%4$s), ROW(%5$s%6$s)))",
		m->source.quoted, m->copy.quoted, m->source.base_type,
		has_context ? format_text(", %s::%s", m->context.quoted, m->context.base_type) : "",
		m->witness.quoted, has_context ? format_text(", %s", m->context_witness.quoted) : "");
}

static const char *
converted_value(const migration *m, const char *type)
{
	return m->way == TO_CIPHERTEXT || m->plain_is_bytea
			   ? format_text("v.value::%s", type)
			   : format_text("pg_catalog.convert_from(v.value, 'UTF8')::%s", type);
}

void
prepare_conversion(migration *m, const keyfile *file, const char *key_id)
{
	rewrite *fill = &m->fill;
	bool encrypts = m->way == TO_CIPHERTEXT;

	m->keys = keyfile_handles(file, encrypts ? keyfile_find(file, key_id) : NULL);
	m->keyset = file->keys;
	m->converted = handles_new();
	m->reopened = handles_new();
	fill->convert = convert_value;
	fill->argument = m;
	fill->batch_bytes = BATCH_BYTES / (encrypts && m->mode == UE_MODE_FULL ? EXPANSION : 1);
	fill->pending = pending_condition(m);
	fill->value =
		encrypts ? plaintext_in(m, m->source.quoted) : format_text("%s::bytea", m->source.quoted);
	fill->context = context_in(m, m->context.quoted);
	fill->assignments =
		format_text("%s = %s, %s = t.%s%s", m->copy.quoted,
					converted_value(m, m->copy_type_qualified), m->witness.quoted, m->source.quoted,
					m->context.name != NULL
						? format_text(", %s = t.%s", m->context_witness.quoted, m->context.quoted)
						: "");
	if (encrypts || m->plain_is_bytea || !has_option(m->given, OPT_TYPE))
		return;
	fill->requirement = format_text("%s = v.value", text_form_of(converted_value(m, m->copy_type)));
	fill->if_unmet = "the type would round, cut or respell the value\nhint: --abandon this job, "
					 "decrypt to text, and convert that with ALTER TABLE";
}

static void
refuse_rows(const migration *m, int64_t count, const char *predicament, const char *advice)
{
	if (count > 0)
		die("%s: column %s of %s has %s %s\nhint: %s", m->fill.table.db->name, m->source.quoted,
			m->fill.table.name, counted(count, "value"), predicament, advice);
}

int64_t
survey_values(const migration *m, bool has_begun)
{
	bool is_folded = m->label != NULL && strchr(m->label, ':') != NULL;
	size_t limit = is_folded                 ? UE_MAX_FOLDED_BYTES
				   : m->mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES
											 : UE_MAX_ENVELOPE_BYTES;
	const rows *counts = database_read(
		m->fill.table.db,
		COMMAND(format_text(
			"SELECT count(*), count(*) FILTER (WHERE lacks_context), "
			"    count(*) FILTER (WHERE length(value) > %zu), "
			"    count(*) FILTER (WHERE length(value) > 2000 "
			"        AND (substr(value, 1, 3) = decode('f57504', 'hex') "
			"        OR position('ue-ciphertext:' IN substr(value, 1, 64)) > 0)) "
			"FROM (SELECT %s AS value, "
			"    num_nulls(%s, %s) = 1 AND num_nulls(%s) = 0 AS lacks_context "
			"    FROM %s WHERE %s OFFSET 0) pending",
			limit, m->way == TO_CIPHERTEXT ? m->fill.value : "NULL::bytea", m->source.quoted,
			m->context.name != NULL ? m->context.quoted : "0", m->source.quoted, m->fill.table.name,
			has_begun ? m->fill.pending : format_text("num_nulls(%s) = 0", m->source.quoted))));

	refuse_rows(m, row_number(counts, 0, 1), "in rows whose context is NULL",
				"fill the context column, or choose another");
	refuse_rows(m, row_number(counts, 0, 2), format_text("over the limit of %zu bytes", limit),
				is_folded                 ? "shorten those, or give a label without :casefold"
				: m->mode == UE_MODE_FULL ? "shorten those, or give --envelope"
										  : "shorten those");
	refuse_rows(m, row_number(counts, 0, 3), "encrypted already",
				"if all are, ALTER the column's type to ue_ciphertext instead");
	return row_number(counts, 0, 0);
}

const char *
lacks_label(const migration *m, const char *quoted)
{
	return format_text(
		"%1$s IS NOT NULL AND %2$s.ue_tag_label(%1$s::%2$s.ue_ciphertext) IS DISTINCT FROM %3$s",
		quoted, m->fill.table.db->schema, quoted_literal(m->fill.table.db, m->label));
}

/* Dies if the column has values and none is the keyring's.  Otherwise it tries one of those. */
const char *
why_first_value_fails(const migration *m, const keyfile *file, const char *keyring)
{
	const table *t = &m->fill.table;
	const char *is_ours = format_text("%1$s.ue_keyring(%2$s::%1$s.ue_ciphertext) = '%3$s'",
									  t->db->schema, m->source.quoted, keyring);
	const rows *first = database_read(
		t->db, flagged(BINARY_RESULT,
					   COMMAND(format_text("SELECT %s::bytea, %s FROM %s WHERE %s LIMIT 1",
										   m->source.quoted, context_in(m, m->context.quoted),
										   t->name, is_ours))));
	handles *opened = keyfile_handles(file, NULL);
	ue_info header;

	if (first->count == 0 && count_rows(t, format_text("%s IS NOT NULL", m->source.quoted)) > 0)
		die("%s: column %s of %s is encrypted, but not under \"%s\"\nhint: \"ue status\" shows its "
			"keyrings",
			t->db->name, m->source.quoted, t->name, m->given->operand);
	if (first->count == 0)
		return NULL;
	if (m->way == TO_CIPHERTEXT &&
		ue_inspect(&header, UE_KIND_CIPHERTEXT, row_bytes(first, 0, 0)) == UE_OK &&
		header.mode != m->mode)
		return format_text("its first value is %s\nhint: to change that, decrypt the column first",
						   header.mode == UE_MODE_FULL ? "no envelope" : "an envelope");
	return failure_of(
		ue_decrypt(&opened->buffer, opened->decryptor, row_bytes(first, 0, 0),
				   m->context.name != NULL ? row_bytes(first, 0, 1) : m->fixed_context));
}

/* Going on after a failure would tell a hostile writer about more than one of their values. */
static void
check_copy(const migration *m, const rows *r)
{
	ue_info header;

	if (ue_inspect(&header, UE_KIND_CIPHERTEXT, row_bytes(r, 0, 2)) == UE_OK &&
		ue_keyset_find(m->keyset, &header.key) == NULL &&
		ue_same_keyring(&header.key, key_name_at(m->keyset, 0)))
		die("%s: a rotation has taken the values to epoch %u meanwhile\nhint: run this again, with "
			"the key file that has that epoch",
			m->fill.table.db->name, header.key.epoch);

	const char *problem = why_not_equal(
		m, row_bytes(r, 0, 2), m->context.name != NULL ? row_bytes(r, 0, 4) : m->fixed_context,
		row_bytes(r, 0, 3));

	if (problem != NULL)
		die("%s: %s, ctid %s: the copy fails its check, so nothing is swapped: %.*s\n"
			"hint: find out what wrote to it; this has it made anew: "
			"UPDATE ONLY %s SET %s = NULL WHERE ctid = '%s'",
			m->fill.table.db->name, row_text(r, 0, 0), row_text(r, 0, 1),
			(int) strcspn(problem, "\n"), problem, row_text(r, 0, 0), m->copy.quoted,
			row_text(r, 0, 1));
}

/* Against the witness, so that the result holds for a row that is changed and changed back. */
int64_t
check_copies(migration *m)
{
	database *db = m->fill.table.db;
	bool encrypts = m->way == TO_CIPHERTEXT;
	meter progress = meter_start("values checked", 0, METER_ALWAYS);
	int64_t checked = 0;
	bool failed = false;

	database_begin_reading(db);
	database_send(
		db, flagged(BINARY_RESULT | HOLDS_PLAINTEXT,
					COMMAND(format_text(
						"SELECT tableoid::regclass::text, ctid::text, %s::bytea, %s, %s FROM %s "
						"WHERE num_nulls(%s, %s) = 0",
						encrypts ? m->copy.quoted : m->witness.quoted,
						plaintext_in(m, encrypts ? m->witness.quoted : m->copy.quoted),
						context_in(m, m->context_witness.quoted), m->fill.table.name,
						m->copy.quoted, m->witness.quoted))));
	(void) PQsetSingleRowMode(db->connection);
	for (rows *r; (r = database_receive(db, &failed)) != NULL; memory_free(r))
	{
		if (r->count > 0)
			check_copy(m, r);
		meter_show(&progress, checked += r->count);
	}
	meter_end(&progress);
	if (failed)
		leave(EXIT_INCOMPLETE);
	database_end_reading(db);
	return checked;
}
