/* The SQL that tells which rows are still to do. */
#include <inttypes.h>

#include "reencryption.h"

static const char *
differs_from_new_value(reencryption *job, tenant *t)
{
	handles *probe = handles_new();
	ue_info header;

	check(ue_encrypt(&probe->buffer, encryptor_of(&job->keys, t), (ue_bytes){0}, (ue_bytes){0},
					 UE_MODE_FULL),
		  NULL);
	check(ue_inspect(&header, UE_KIND_CIPHERTEXT, ue_view(probe->buffer)), NULL);
	return format_text("%1$s.ue_updates_left(ue_value) <> %2$u "
					   "OR (%1$s.ue_describe(ue_value) ->> 'variance')::int8 <> %3$" PRIu64,
					   job->schema, header.updates_left, header.variance);
}

/* SQL: ue_value is not as its target encrypts.  Only the variance tells that for certain. */
const char *
is_not_fresh(reencryption *job)
{
	bool is_listed[UINT8_MAX + 1] = {0};
	text cases = {0};

	FOR_EACH_TENANT (t, job->keys.tenants)
	{
		uint8_t suite = (uint8_t) ue_secret_key_name(t->current)->suite;

		if (!is_listed[suite])
			text_append_format(&cases, "WHEN '%u' THEN %s ", suite, differs_from_new_value(job, t));
		is_listed[suite] = true;
	}
	return format_text("CASE " TARGET(SUITE) " %sEND", cases.data);
}

/* SQL: the row has a value of which the condition holds. */
const char *
has_any_value(const reencryption *job, const column *c, const char *condition)
{
	return format_text(
		"EXISTS (SELECT FROM (SELECT ue_value, %s "
		"    FROM (SELECT %s) ue_element (ue_value) WHERE ue_value IS NOT NULL OFFSET 0) "
		"ue_pair (ue_value, ue_target) WHERE %s)",
		target_of(&job->keys, "ue_value"), ciphertexts_in(c, job->schema), condition);
}

const char *
is_of_target_keyring(const reencryption *job)
{
	return format_text("coalesce(%s.ue_keyring(ue_value) = " TARGET(KEYRING) ", false)",
					   job->schema);
}

static const char *
is_past_target(const reencryption *job)
{
	return format_text("(%s AND %s.ue_epoch(ue_value) > " TARGET(EPOCH) "::int8)",
					   is_of_target_keyring(job), job->schema);
}

/* The same for a value that has a target, and is not under a later key of that keyring. */
const char *
has_value(const reencryption *job, const column *c, const char *condition)
{
	return has_any_value(
		job, c,
		format_text("ue_target IS NOT NULL AND NOT %s AND (%s)", is_past_target(job), condition));
}

const char *
lacks_label(const reencryption *job, database *db)
{
	return job->label == NULL ? "false"
							  : format_text("%s.ue_tag_label(ue_value) IS DISTINCT FROM %s",
											job->schema, quoted_literal(db, job->label));
}

/*
 * A token has taken it to a later key, where this run cannot follow, and left it its secret.  With
 * a MAC, no value passes for done by a header that this run cannot check.
 */
const char *
has_overtaken_value(const reencryption *job, const column *c, const char *not_fresh)
{
	return has_any_value(job, c,
						 format_text("%s AND (" TARGET(SUITE) "::int >= %d OR %s)",
									 is_past_target(job), UE_SUITE_AUTHENTICATED, not_fresh));
}
