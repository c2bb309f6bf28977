/* --if-older-than: whether a new rotation is due. */
#include "rotation.h"

int64_t
oldest_age(const rotation *r)
{
	int64_t oldest = -1;

	for (const publication *p = r->published; p < r->published + r->n_databases; p++)
		if (p->name != NULL && p->age > oldest)
			oldest = p->age;
	return oldest;
}

static bool
is_published_anywhere(const rotation *r, const ue_secret_key *key)
{
	for (const publication *p = r->published; p < r->published + r->n_databases; p++)
		if (p->name != NULL && p->epoch >= ue_secret_key_name(key)->epoch)
			return true;
	return false;
}

/* A key from "ue next --staged" is on its way to the readers, and no rotation to it has begun. */
static bool
waits_for_its_time(const rotation *r, const ue_secret_key *key)
{
	return keyfile_is_staged(&r->file, key) && !keyfile_awaits_backup(&r->file, key) &&
		   !is_published_anywhere(r, key);
}

void
check_age(rotation *r)
{
	size_t i = ue_keyset_count(r->file.keys) - 1;

	r->is_early = oldest_age(r) >= 0 && oldest_age(r) < r->run->max_age;
	while (r->is_early && i > 0 && waits_for_its_time(r, ue_keyset_at(r->file.keys, i)))
		aim_at(r, ue_keyset_at(r->file.keys, --i));
}
