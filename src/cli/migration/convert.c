/* What becomes of each value, and the check that nothing was lost by it. */
#include <openssl/crypto.h>
#include <string.h>

#include "csv/doubts.h"
#include "db/connection.h"
#include "io/encoding.h"
#include "keys/tagging.h"
#include "io/lines.h"
#include "migration.h"

#define BATCH_BYTES ((size_t) 8 << 20)
/* A full-mode ciphertext is at most about this many times as long as its value. */
#define EXPANSION 27

static const char *
open_into(handles *into, const migration *m, ue_bytes ciphertext, ue_bytes context)
{
	ue_buffer_free(&into->buffer);
	return failure_of(ue_decrypt(&into->buffer, m->keys.reading->decryptor, ciphertext, context));
}

static const char *
why_not_found(const conversion *c, const tenant *owner, ue_bytes ciphertext, ue_bytes plaintext)
{
	handles *tags = handles_new();
	ue_tag_info stored;
	ue_result result = ue_inspect_tag(&stored, ciphertext);
	bool is_found = false;

	if (result == UE_OK)
		result = ue_tags(&tags->buffer, owner->file.keys, string_bytes(c->job.label), plaintext);
	for (size_t at = 0; at < tags->buffer.size; at += UE_TAG_BYTES)
		is_found = is_found || memcmp(tags->buffer.data + at, stored.tag, UE_TAG_BYTES) == 0;
	memory_free(tags);
	return result != UE_OK || is_found ? failure_of(result) : "its tag is wrong";
}

/* The tenant whose key it is under; NULL if there is none, or if the row names another. */
static const tenant *
owner_of(const conversion *c, ue_bytes ciphertext, ue_bytes named)
{
	const current_keys *keys = &c->of->keys;
	ue_info header;
	const tenant *owner = ue_inspect(&header, UE_KIND_CIPHERTEXT, ciphertext) != UE_OK ? NULL
						  : c->job.tenant.name != NULL ? tenant_of_row(keys, named)
													   : tenant_of_keyring(keys, &header.key);

	return owner != NULL && ue_same_keyring(&header.key, ue_secret_key_name(owner->current)) ? owner
																							 : NULL;
}

#define WRONG_TENANT "it is not under a key of its row's tenant"

/* The row has the ciphertext as its value. */
static const char *
why_not_equal(const conversion *c, const fetched_row *row, ue_bytes plaintext)
{
	const migration *m = c->of;
	ue_bytes ciphertext = row->value;
	const char *problem = open_into(m->reopened, m, ciphertext, row->context);
	const tenant *owner = owner_of(c, ciphertext, row->tenant);

	if (problem == NULL && owner == NULL && (c->job.tenant.name != NULL || c->job.label != NULL))
	{
		ue_buffer_free(&m->reopened->buffer);
		return WRONG_TENANT;
	}
	if (problem == NULL &&
		(m->reopened->buffer.size != plaintext.size ||
		 CRYPTO_memcmp(m->reopened->buffer.data, plaintext.data, plaintext.size) != 0))
		return "it decrypts to another value";
	return problem == NULL && c->job.label != NULL ? why_not_found(c, owner, ciphertext, plaintext)
												   : problem;
}

static ue_bytes
context_of(const conversion *c, ue_bytes of_row)
{
	return c->job.context.name != NULL ? of_row : string_bytes(c->job.fixed_context);
}

static ue_mode
mode_of(const conversion *c)
{
	return c->job.envelope ? UE_MODE_ENVELOPE : UE_MODE_FULL;
}

static const char *
pass_by(conversion *c, const char *why)
{
	c->fill.refusal_is_harmless = true;
	return why;
}

static const char *
decrypt_value(ue_bytes *result, conversion *c, const fetched_row *row)
{
	const migration *m = c->of;
	ue_info header;

	if (m->keys.tenants->folder != NULL &&
		ue_inspect(&header, UE_KIND_CIPHERTEXT, row->value) == UE_OK)
	{
		if (c->job.tenant.name != NULL && owner_of(c, row->value, row->tenant) == NULL)
			return pass_by(c,
						   tenant_of_row(&m->keys, row->tenant) != NULL ? WRONG_TENANT : LACKS_KEY);
		if (ue_keyset_find(m->keys.all.keys, &header.key) == NULL)
			return pass_by(c, tenant_of_keyring(&m->keys, &header.key) != NULL
								  ? "its key is not in its tenant's file"
								  : LACKS_KEY);
	}

	const char *problem = open_into(m->converted, m, row->value, row->context);

	*result = ue_view(m->converted->buffer);
	if (problem == NULL && !c->plain_is_bytea && !is_text(*result))
		return "the value is not text\nhint: --abandon this job, and give --type bytea";
	return problem;
}

static const char *
encrypt_value(ue_bytes *result, conversion *c, const fetched_row *row)
{
	migration *m = c->of;
	tenant *owner =
		c->job.tenant.name != NULL ? tenant_of_row(&m->keys, row->tenant) : any_tenant(&m->keys);

	if (owner == NULL)
		return pass_by(c, LACKS_KEY);
	if (is_ciphertext_already(row->value))
		return "the value is a ciphertext already";
	ue_buffer_free(&m->converted->buffer);

	const char *problem = failure_of(
		encrypt_with_label(&m->converted->buffer, encryptor_of(&m->keys, owner), owner->file.keys,
						   c->job.label, row->value, row->context, mode_of(c)));

	*result = ue_view(m->converted->buffer);
	return problem == NULL && m->checks_each_value
			   ? why_not_equal(c, &(fetched_row){*result, row->context, row->tenant}, row->value)
			   : problem;
}

static const char *
convert_value(ue_bytes *result, const fetched_row *fetched, void *argument)
{
	conversion *c = argument;
	fetched_row row = {fetched->value, context_of(c, fetched->context), fetched->tenant};

	if (row.context.data == NULL)
		return "the context is NULL, and the row has a value that needs one";
	return (c->of->way == TO_PLAINTEXT ? decrypt_value : encrypt_value)(result, c, &row);
}

int64_t
fill_pass(conversion *c, int64_t limit)
{
	int64_t found = rewrite_pass(&c->fill, limit);

	while (c->fill.refused > 0 && look_for_missing_keys(&c->of->keys, &c->source, c->fill.pending))
		found = rewrite_pass(&c->fill, limit);
	return found;
}

void
require_every_key(const conversion *c)
{
	if (c->fill.refused == 0)
		return;
	complain("%s: %s of column %s got no copy, for want of the right key, so nothing is swapped\n"
			 "hint: fix the problems above, and run this again",
			 c->of->db->name, counted(c->fill.refused, "value"), c->source.quoted);
	leave(tenants_conclude(c->of->keys.tenants, false));
}

const char *
plaintext_in(const conversion *c, const column *plain)
{
	return c->plain_is_bytea ? format_text("%s::bytea", plain->quoted)
							 : text_form_of(plain->quoted);
}

static const char *
text_in(const column *optional)
{
	return optional->name != NULL ? text_form_of(optional->quoted) : "NULL::bytea";
}

/* Each is for a list that has begun, and is empty if there is no such column. */
static const char *
then_original(const column *original)
{
	return original->name != NULL ? format_text(", %s::%s", original->quoted, original->base_type)
								  : "";
}

static const char *
then_witness(const column *witness)
{
	return witness->name != NULL ? format_text(", %s", witness->quoted) : "";
}

static const char *
then_assignment(const column *witness, const column *original)
{
	return original->name != NULL ? format_text(", %s = t.%s", witness->quoted, original->quoted)
								  : "";
}

/* Comparing images needs no equality for the type, tells 1.0 from 1.00, and can be indexed. */
static const char *
pending_condition(const conversion *c)
{
	const column_record *job = &c->job;

	return format_text("pg_catalog.num_nulls(%1$s, %2$s) OPERATOR(pg_catalog.=) 1 "
					   "OR (pg_catalog.num_nulls(%1$s) OPERATOR(pg_catalog.=) 0 AND "
					   "pg_catalog.record_image_ne(ROW(%1$s::%3$s%4$s%5$s), ROW(%6$s%7$s%8$s)))",
					   c->source.quoted, job->copy.quoted, c->source.base_type,
					   then_original(&job->context), then_original(&job->tenant),
					   job->witness.quoted, then_witness(&job->context_witness),
					   then_witness(&job->tenant_witness));
}

/* SQL: whether UTF-8 would give the row's value or its context back as another text. */
static const char *
is_lossy(const conversion *c)
{
	bool seals_text = c->of->way == TO_CIPHERTEXT && !c->plain_is_bytea;

	if (c->of->db->is_utf8)
		return "false";
	return format_text("(%s OR %s)", seals_text ? text_form_is_lossy(c->source.quoted) : "false",
					   c->of->way == TO_CIPHERTEXT && c->job.context.name != NULL
						   ? text_form_is_lossy(c->job.context.quoted)
						   : "false");
}

static const char *
converted_value(const conversion *c, const char *type)
{
	return c->of->way == TO_CIPHERTEXT || c->plain_is_bytea
			   ? format_text("v.value::%s", type)
			   : format_text("pg_catalog.convert_from(v.value, 'UTF8')::%s", type);
}

/* An application's JSON was spelt anew by this very column, before that was encrypted. */
static bool
may_respell(const conversion *c)
{
	return c->of->way == TO_PLAINTEXT && c->earlier.exists &&
		   strcmp(c->earlier.type, "jsonb") == 0 && strcmp(c->job.type, "jsonb") == 0;
}

void
prepare_conversion(conversion *c)
{
	const column_record *job = &c->job;
	rewrite *fill = &c->fill;
	bool encrypts = c->of->way == TO_CIPHERTEXT;

	fill->column = c->source.quoted;
	fill->convert = convert_value;
	fill->argument = c;
	fill->batch_bytes = BATCH_BYTES / (encrypts && !job->envelope ? EXPANSION : 1);
	fill->pending = pending_condition(c);
	fill->value =
		encrypts ? plaintext_in(c, &c->source) : format_text("%s::bytea", c->source.quoted);
	fill->context = text_in(&job->context);
	fill->refusal = format_text(
		"CASE WHEN %s THEN 'the value or its context has no exact equivalent in UTF-8' END",
		is_lossy(c));
	fill->assignments =
		format_text("%s = %s%s%s%s", job->copy.quoted, converted_value(c, c->copy_type),
					then_assignment(&job->witness, &c->source),
					then_assignment(&job->context_witness, &job->context),
					then_assignment(&job->tenant_witness, &job->tenant));
	rewrite_by_tenant(fill, &c->of->keys, encrypts ? c->source.quoted : NULL);
	fill->if_refused =
		format_text("fix the row, and run this again; or drop the added columns with: %s",
					same_command(c->of, "--abandon"));
	if (encrypts || c->plain_is_bytea || may_respell(c) ||
		(c->given_type == NULL && c->of->db->is_utf8))
		return;
	fill->requirement = format_text("%s = v.value", text_form_of(converted_value(c, job->type)));
	fill->if_unmet = "the type or the database's encoding would round, cut or respell the value\n"
					 "hint: --abandon this job, decrypt to text or bytea, and convert that with "
					 "ALTER TABLE";
}

static void
refuse_rows(const conversion *c, int64_t count, const char *predicament, const char *advice)
{
	if (count > 0)
		die("%s: column %s of %s has %s %s\nhint: %s", c->of->db->name, c->source.quoted,
			c->of->table->name, counted(count, "value"), predicament, advice);
}

int64_t
survey_values(const conversion *c)
{
	bool is_folded = label_folds(c->job.label);
	size_t limit = is_folded         ? UE_MAX_FOLDED_BYTES
				   : c->job.envelope ? UE_MAX_ENVELOPE_BYTES
									 : UE_MAX_FULL_BYTES;
	const rows *counts = database_read(
		c->of->db,
		COMMAND(format_text(
			"SELECT count(*), count(*) FILTER (WHERE lacks_context), "
			"    count(*) FILTER (WHERE length(value) > %zu), "
			"    count(*) FILTER (WHERE length(value) >= %d "
			"        AND (substr(value, 1, 3) = decode('f57504', 'hex') "
			"        OR position('ue-ciphertext:' IN substr(value, 1, 64)) > 0)), "
			"    count(*) FILTER (WHERE is_lossy) "
			"FROM (SELECT %s AS value, %s AS is_lossy, "
			"    num_nulls(%s, %s) = 1 AND num_nulls(%s) = 0 AS lacks_context "
			"    FROM %s WHERE %s OFFSET 0) pending",
			limit, MIN_CIPHERTEXT_BYTES,
			c->of->way == TO_CIPHERTEXT ? c->fill.value : "NULL::bytea", is_lossy(c),
			c->source.quoted, c->job.context.name != NULL ? c->job.context.quoted : "0",
			c->source.quoted, c->of->table->name,
			c->has_begun ? c->fill.pending : format_text("num_nulls(%s) = 0", c->source.quoted))));

	refuse_rows(c, row_number(counts, 0, 1), "in rows whose context is NULL",
				"fill the context column, or choose another");
	refuse_rows(c, row_number(counts, 0, 2), format_text("over the limit of %zu bytes", limit),
				is_folded         ? "shorten those, or give a label without :casefold"
				: c->job.envelope ? "shorten those"
								  : "shorten those, or give --envelope");
	refuse_rows(c, row_number(counts, 0, 3), "encrypted already",
				"if every value is a ciphertext, ALTER the column's type to ue_ciphertext "
				"instead");
	refuse_rows(c, row_number(counts, 0, 4), "with no exact equivalent in UTF-8, or such a context",
				format_text("respell those, which this finds: SELECT * FROM %s WHERE %s",
							c->of->table->name, is_lossy(c)));
	return row_number(counts, 0, 0);
}

/* Dies if the column has values and none has its target's keyring.  Otherwise it tries one. */
const char *
why_first_value_fails(const conversion *c)
{
	const migration *m = c->of;
	const table *t = m->table;
	const char *is_ours = is_under_target(&m->keys, c->source.quoted);
	const rows *first = database_read(
		t->db,
		flagged(BINARY_RESULT, COMMAND(format_text("SELECT %s::bytea, %s FROM %s WHERE %s LIMIT 1",
												   c->source.quoted, text_in(&c->job.context),
												   t->name, is_ours))));
	ue_info header;

	if (first->count == 0 &&
		count_rows(&m->premises, format_text("%s IS NOT NULL", c->source.quoted)) > 0)
		die("%s: column %s of %s is encrypted, but not under %s\nhint: \"ue status\" shows its "
			"keyrings%s",
			t->db->name, c->source.quoted, t->name,
			c->job.tenant.name != NULL ? "its tenants' keys" : keyrings_phrase(&m->keys),
			c->job.tenant.name != NULL ? ", and \"ue reencrypt\" moves values to their tenants"
									   : "");
	if (first->count == 0)
		return NULL;
	if (m->way == TO_CIPHERTEXT && !takes_recorded_options(m) &&
		ue_inspect(&header, UE_KIND_CIPHERTEXT, row_bytes(first, 0, 0)) == UE_OK &&
		header.mode != mode_of(c))
		return format_text("its first value is %s\nhint: to change that, decrypt the column first",
						   header.mode == UE_MODE_FULL ? "no envelope" : "an envelope");
	return open_into(m->reopened, m, row_bytes(first, 0, 0), context_of(c, row_bytes(first, 0, 1)));
}

/* The first connection is busy with the rows. */
static bool
is_same_json(const migration *m, database **second, ue_bytes one, ue_bytes other)
{
	if (*second == NULL && (*second = database_connect_again(m->db)) != NULL)
		(void) database_hide_parameters(*second);
	if (*second == NULL)
		die("%s: checking JSON needs a second connection, and the server gives none", m->db->name);

	rows *answer = database_run(
		*second, flagged(HOLDS_PLAINTEXT,
						 QUERY("SELECT pg_catalog.convert_from($1, 'UTF8')::pg_catalog.jsonb "
							   "OPERATOR(pg_catalog.=) "
							   "pg_catalog.convert_from($2, 'UTF8')::pg_catalog.jsonb",
							   one, other)));
	bool is_same = row_flag(answer, 0, 0);

	memory_free(answer);
	return is_same;
}

/* Going on after a failure would tell a hostile writer about more than one of their values. */
static void
check_copy(const conversion *c, const rows *r, database **second)
{
	const migration *m = c->of;
	fetched_row row = {row_bytes(r, 0, 2), context_of(c, row_bytes(r, 0, 4)),
					   row_text(r, 0, 5) != NULL ? row_bytes(r, 0, 5) : (ue_bytes){0}};
	const tenant *owner = owner_of(c, row.value, row.tenant);
	ue_info header;

	if (owner != NULL && ue_inspect(&header, UE_KIND_CIPHERTEXT, row.value) == UE_OK &&
		ue_keyset_find(m->keys.all.keys, &header.key) == NULL)
		die("%s: some values are under epoch %u, whose key is not in %s\nhint: %s", m->db->name,
			header.key.epoch, owner->file.name,
			header.key.epoch < ue_secret_key_name(owner->current)->epoch
				? advice_for_missing_key(&owner->file, header.key.epoch)
				: "a rotation has moved the values; run this again, with the new key file");
	if (owner == NULL && c->job.tenant.name != NULL && tenant_of_row(&m->keys, row.tenant) == NULL)
		die("%s: %s, ctid %s: the copy's tenant has no usable key file, so nothing is swapped\n"
			"hint: put the file back; or, if the tenant is erased, delete its rows",
			m->db->name, row_text(r, 0, 0), row_text(r, 0, 1));

	const char *problem = why_not_equal(c, &row, row_bytes(r, 0, 3));

	if (problem != NULL && may_respell(c) && m->reopened->buffer.size > 0 &&
		is_same_json(m, second, ue_view(m->reopened->buffer), row_bytes(r, 0, 3)))
		return;
	if (problem != NULL)
		die("%s: %s, ctid %s: the copy fails its check, so nothing is swapped: %.*s\n"
			"hint: find out what wrote to the copy, or changed its type; then start over with "
			"--abandon, or have this one row copied again: UPDATE ONLY %s SET %s = NULL WHERE "
			"ctid = '%s'",
			m->db->name, row_text(r, 0, 0), row_text(r, 0, 1), (int) strcspn(problem, "\n"),
			problem, row_text(r, 0, 0), c->job.copy.quoted, row_text(r, 0, 1));
}

/* Against the witness, so that the result holds for a row that is changed and changed back. */
int64_t
check_copies(const conversion *c)
{
	const column_record *job = &c->job;
	database *db = c->of->db;
	bool encrypts = c->of->way == TO_CIPHERTEXT;
	meter progress = meter_start("values checked", 0, METER_ALWAYS);
	database *second = NULL;
	int64_t checked = 0;
	bool failed = false;

	begin_reading_rows(
		&c->of->premises,
		flagged(BINARY_RESULT | HOLDS_PLAINTEXT,
				COMMAND(format_text(
					"SELECT tableoid::regclass::text, ctid::text, %s::bytea, %s, %s, %s FROM %s "
					"WHERE num_nulls(%s, %s) = 0",
					encrypts ? job->copy.quoted : job->witness.quoted,
					plaintext_in(c, encrypts ? &job->witness : &job->copy),
					text_in(&job->context_witness), text_in(&job->tenant_witness),
					c->of->table->name, job->copy.quoted, job->witness.quoted))));
	for (rows *r; (r = database_receive(db, &failed)) != NULL; memory_free(r))
	{
		if (r->count > 0)
			check_copy(c, r, &second);
		meter_show(&progress, checked += r->count);
	}
	meter_end(&progress);
	memory_free(second);
	if (failed)
		leave(EXIT_INCOMPLETE);
	end_reading_rows(&c->of->premises, failed);
	return checked;
}
