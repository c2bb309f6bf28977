#include <stdlib.h>

#include "column.h"
#include "labels.h"
#include "tenancy.h"

#define MAX_OTHERS_NAMED 5
/* No file can have this name. */
#define NO_NAME "n/a"

const char *
name_in(const char *quoted_column)
{
	return format_text("substr(%s, 1, %d)", text_form_of(quoted_column), MAX_NAME_BYTES + 1);
}

static int
compare_names(const void *a, const void *b)
{
	return strcmp(((const publication *) a)->name, ((const publication *) b)->name);
}

publication_list
tenants_published(database *db, const tenant_list *all)
{
	publication_list list = {0};

	if (all->folder == NULL)
	{
		*ARRAY_ADD(list.at, list.count) = publication_of_name(db, all->at[0]->name);
		list.count = list.at->name != NULL;
		return list;
	}
	if (db->minor_version < 2)
		die("%s: --tenants needs version 1.2 of the extension\nhint: have a superuser run ALTER "
			"EXTENSION ue UPDATE",
			db->name);
	list.at = all_publications(db, true, &list.count);
	if (list.count > 0)
		qsort(list.at, list.count, sizeof *list.at, compare_names);
	for (const publication *p = list.at; p < list.at + list.count; p++)
		list.has_others = list.has_others || tenant_named(all, p->name) == NULL;
	return list;
}

publication
publication_among(const publication_list *list, const char *name)
{
	const publication *found = list->count == 0
								   ? NULL
								   : bsearch(&(publication){.name = name}, list->at, list->count,
											 sizeof *list->at, compare_names);

	return found != NULL ? *found : (publication){0};
}

const char *
names_of(const tenant_list *all)
{
	text names = {0};

	FOR_EACH_TENANT (t, all)
		array_append_text(&names, t->name);
	return names.data;
}

const char *
names_unless_missing(const tenant_list *all, const publication_list *lists, size_t n_databases)
{
	for (size_t i = 0; i < n_databases; i++)
		if (lists[i].has_others)
			return NULL;
	return names_of(all);
}

static void
report_missing(tenant_list *all, const char *name, const char *why)
{
	static int n_named;
	bool is_listed = tenant_named(all, name) != NULL;

	if (!is_listed && n_named >= MAX_MISSING_NAMED)
		tenant_fails(all, NO_NAME, "still more tenants have no key file");
	else if (is_listed || !tenant_is_new(all, name))
	{
		n_named += !is_listed;
		tenant_fails(all, name, why);
	}
}

void
report_missing_keyring(tenant_list *all, const char *keyring, const char *name, const char *place)
{
	report_missing(
		all, name != NULL ? name : format_text("keyring %s", keyring),
		format_text("%s has values of keyring %s, whose key file is not in %s\n"
					"hint: put the file back; or, if the tenant is erased, delete its rows",
					place, keyring, all->folder));
}

void
report_missing_name(tenant_list *all, const char *name, const char *place)
{
	char *why =
		name == NULL
			? format_text(
				  "%s has values in rows whose tenant is NULL\nhint: give those rows a tenant",
				  place)
			: format_text("%s has values of this tenant, whose key file is not in %s\n"
						  "hint: check --tenant-column and the folder; if the tenant is new, run "
						  "\"ue keygen\" and \"ue publish\"; if it is erased, delete its rows",
						  place, all->folder);

	report_missing(all, name != NULL ? name : NO_NAME, why);
	memory_free(why);
}

/* By its name, which is all that a damaged file has; or by its keyring, which may have no name. */
static bool
has_file(const tenant_list *all, const key_count *t)
{
	const tenant *named = t->published_as != NULL ? tenant_named(all, t->published_as) : NULL;

	return (named != NULL && !named->is_missing) || tenants_have_keyring(all, t->keyring);
}

/* The same for each partition, since a tenant may have one to itself. */
static const char **
places_of(const value_counts *s)
{
	const char **places = memory_new(s->count * sizeof *places);
	const char *topmost = NULL;

	for (size_t i = 0; i < s->count; i++)
	{
		if (i == 0 || strcmp(s->at[i].oid, s->at[i - 1].oid) != 0)
			topmost = topmost_table(s->db, s->at[i].oid);
		places[i] = format_text("%s: column %s of %s", s->db->name, s->at[i].column,
								topmost != NULL ? topmost : s->at[i].table);
	}
	return places;
}

static bool
is_listed(const char *const *list, size_t count, const char *string)
{
	for (size_t i = 0; i < count; i++)
		if (strcmp(list[i], string) == 0)
			return true;
	return false;
}

void
find_missing_tenants(tenant_list *all, const value_counts *s)
{
	const char **shared = NULL, **others = NULL;
	size_t n_shared = 0, n_others = 0;
	const key_count **strangers = NULL;
	size_t n_strangers = 0;
	text listed = {0};

	if (all->folder == NULL)
		return;

	const char **places = places_of(s);

	for (const key_count *t = s->at; t < s->at + s->count; t++)
	{
		if (t->keyring != NULL && !has_file(all, t))
		{
			strangers = memory_resize(strangers, (n_strangers + 1) * sizeof(key_count *));
			strangers[n_strangers++] = t;
		}
		else if (t->keyring != NULL && !is_listed(shared, n_shared, places[t - s->at]))
			*ARRAY_ADD(shared, n_shared) = places[t - s->at];
	}
	for (size_t i = 0; i < n_strangers; i++)
	{
		const key_count *t = strangers[i];
		const char *name = t->published_as != NULL ? t->published_as : t->keyring;

		if (is_listed(shared, n_shared, places[t - s->at]))
			report_missing_keyring(all, t->keyring, t->published_as, places[t - s->at]);
		else if (!is_listed(others, n_others, name))
			*ARRAY_ADD(others, n_others) = name;
	}
	for (size_t i = 0; i < n_others && i < MAX_OTHERS_NAMED; i++)
		text_append_format(&listed, "%s\"%s\"", i > 0 ? ", " : "", others[i]);
	/* With a table for each tenant, nothing tells a missing one from a keyring for other data. */
	if (n_others > 0)
		note("%s: other columns hold values of %s with no file in %s, which this leaves alone: "
			 "%s%s.",
			 s->db->name, counted((int64_t) n_others, "keyring"), all->folder, listed.data,
			 n_others > MAX_OTHERS_NAMED ? " and more" : "");
}
