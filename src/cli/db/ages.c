#include <inttypes.h>

#include "ages.h"
#include "io/meter.h"

enum
{
	RETIRED_KEYRING,
	RETIRED_EPOCH,
	RETIRED_BY_FIXED_FENCES
};

/* A fence of 1.0 or 1.1 has the keyring and the epoch in its name, as anyone's constraint may. */
static const rows *
read_retirements(database *db)
{
	const char *recorded =
		db->minor_version < 2
			? ""
			: format_text("UNION ALL SELECT keyring, max(epoch), false FROM %s.ue_oldest_keys "
						  "GROUP BY keyring",
						  db->schema);

	return database_read(
		db,
		COMMAND(format_text("SELECT m[2] COLLATE \"C\", min(m[1]::int8), true "
							"FROM pg_constraint, regexp_match(conname, "
							"    '^ue_fence_.*_needs_epoch_([0-9]{1,10})_of_([0-9a-f]{16})') m "
							"WHERE convalidated AND m IS NOT NULL GROUP BY 1 %s ORDER BY 3 DESC",
							recorded)));
}

static bool
has_fences_of(const value_counts *s, const char *keyring)
{
	bool any = false;

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (count_is_unknown(t, keyring) || (count_is_of(t, keyring) && !t->fenced))
			return false;
		any = any || count_is_of(t, keyring);
	}
	return any;
}

int64_t
name_of_keyring(const name_list *names, const char *keyring)
{
	for (size_t i = 0; keyring != NULL && i < names->count; i++)
		if (strcmp(names->at[i].keyring, keyring) == 0)
			return (int64_t) i;
	return -1;
}

name_list
read_names(database *db)
{
	name_list names = {0};

	names.at = all_publications(db, false, &names.count);
	return names;
}

void
add_retirements(name_list *names, const value_counts *s)
{
	const rows *retired = read_retirements(s->db);

	names->retired_below = memory_new((names->count + 1) * sizeof *names->retired_below);
	for (size_t i = 0; i < names->count; i++)
		names->retired_below[i] = -1;
	for (int row = 0; row < retired->count; row++)
	{
		const char *keyring = row_text(retired, row, RETIRED_KEYRING);
		int64_t i = name_of_keyring(names, keyring);

		if (i >= 0 &&
			(!row_flag(retired, row, RETIRED_BY_FIXED_FENCES) || has_fences_of(s, keyring)))
			names->retired_below[i] = row_number(retired, row, RETIRED_EPOCH);
	}
}

/* A column that is closed to this role still shows the keyrings of the role's own names. */
static bool
hides_any_name(const name_list *names, const key_count *t)
{
	for (size_t i = 0; i < names->count; i++)
		if (count_is_unknown(t, names->at[i].keyring))
			return true;
	return false;
}

static bool
check_values(const name_list *names, const database *db, const key_count *t)
{
	int64_t i = name_of_keyring(names, t->keyring);
	const publication *current = i >= 0 ? &names->at[i] : NULL;

	/* The command has named the other unknown counts already. */
	if (t->n_values < 0 && !count_is_unknown(t, "") && hides_any_name(names, t))
		complain_of_unknown(db, t);
	else if (t->keyring != NULL && current == NULL)
		complain("%s: column %s of %s has %s of keyring %s, which has no name here, and so no age\n"
				 "hint: publish that keyring with \"ue publish\"",
				 db->name, t->column, t->table, counted(t->n_values, "value"), t->keyring);
	else if (current != NULL && t->epoch <= current->epoch &&
			 strcmp(t->key_id, current->key_id) != 0)
		complain(
			"%s: column %s of %s has %s of epoch %" PRId64 ", behind the current key of \"%s\"\n"
			"hint: finish the rotation with \"ue rotate --resume\"",
			db->name, t->column, t->table, counted(t->n_values, "value"), t->epoch, current->name);
	else
		return true;
	return false;
}

bool
check_max_age(const name_list *names, const value_counts *s, int64_t max_age)
{
	bool passes = names->count > 0;

	if (names->count == 0)
		complain("%s: no key is published here, so there is no age to check\nhint: check -d",
				 s->db->name);
	for (const publication *p = names->at; p < names->at + names->count; p++)
	{
		if (p->age < max_age)
			continue;
		complain("%s: \"%s\" is overdue: its current key is %s old\n"
				 "hint: find out why \"ue rotate\" has not run",
				 s->db->name, p->name, duration_phrase(p->age));
		passes = false;
	}
	for (const key_count *t = s->at; t < s->at + s->count; t++)
		passes = check_values(names, s->db, t) && passes;
	return passes;
}
