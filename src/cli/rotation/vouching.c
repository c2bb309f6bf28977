/* What a rotation to an authenticated key needs, and which values it may give a MAC. */
#include "keys/macs.h"
#include "rotation.h"

static bool
lacks_mac(const rotation *r, const char *key_id)
{
	return !key_authenticates(keyfile_find(&r->file, key_id));
}

bool
needs_vouching(const rotation *r, const char *key_id, ue_suite to)
{
	return ue_authenticates(to) && lacks_mac(r, key_id) && !has_option(r->given, OPT_AUTHENTICATE);
}

/* Publishing would break writers, for a rotation that must then refuse these values. */
static void
refuse_unvouched_start(const rotation *r, const value_counts *s, ue_suite to)
{
	for (const key_count *t = s->at; t < s->at + s->count; t++)
		if (count_is_of(t, r->target.keyring) && needs_vouching(r, t->key_id, to))
			die("%s: column %s of %s has %s of epoch %lld, which has no MAC, so nothing was "
				"changed\n"
				"hint: " WHY_VOUCH,
				s->db->name, t->column, t->table, counted(t->n_values, "value"),
				(long long) t->epoch);
}

void
check_authentication(const rotation *r, ue_suite to)
{
	bool turns_it_on = false;

	for (size_t i = 0; i < r->n_databases && ue_authenticates(to); i++)
	{
		const publication *published = &r->published[i];
		bool is_first = published->name != NULL && lacks_mac(r, published->key_id);

		if (!r->run->has_checked_exposure)
			check_exposure(&r->found[i]);
		if (is_first || published->name == NULL)
			refuse_unvouched_start(r, &r->found[i], to);
		turns_it_on = turns_it_on || is_first;
	}
	r->run->has_checked_exposure |= ue_authenticates(to);
	if (turns_it_on)
		warn_of_first_mac();
}
