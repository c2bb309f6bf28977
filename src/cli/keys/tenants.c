#include <dirent.h>
#include <errno.h>
#include <setjmp.h>
#include <stdlib.h>
#include <string.h>

#include "io/encoding.h"
#include "io/file.h"
#include "io/json.h"
#include "tenants.h"

#define SUFFIX ".key"
#define LOCK_PATIENCE_SECONDS 10
#define NAMES_IN_A_LINE 20

static struct
{
	const tenant *of;
	jmp_buf way_out;
	/* The errors and warnings that have been shown, in any attempt. */
	const char **shown;
	size_t n_shown;
} attempt;

static const char *
about_tenant(const char *prefix, const char *message)
{
	if (prefix[0] == 0 && strncmp(message, "hint: ", strlen("hint: ")) != 0)
		return NULL;
	for (size_t i = 0; i < attempt.n_shown; i++)
		if (strcmp(attempt.shown[i], message) == 0)
			return NULL;
	*ARRAY_ADD(attempt.shown, attempt.n_shown) = format_text("%s", message);
	return prefix[0] == 0 ? message
						  : format_text("tenant %s: %s", json_string(attempt.of->name), message);
}

static void
give_up_tenant(void)
{
	longjmp(attempt.way_out, 1);
}

/* What a failed attempt has allocated stays on the list, and is wiped at the exit. */
bool
tenant_try(tenant *t, void (*work)(tenant *t, void *argument), void *argument)
{
	if (t->is_lone)
	{
		work(t, argument);
		return true;
	}
	attempt.of = t;
	reword_message = about_tenant;
	instead_of_leaving = give_up_tenant;
	if (setjmp(attempt.way_out) == 0)
		work(t, argument);
	else
		t->failed = true;
	reword_message = NULL;
	instead_of_leaving = NULL;
	path_unlock();
	return !t->failed;
}

void
tenants_try_each(const tenant_list *all, void (*work)(tenant *t, void *argument), void *argument)
{
	FOR_EACH_TENANT (t, all)
		(void) tenant_try(t, work, argument);
}

static int
compare_name_with_tenant(const void *name, const void *listed)
{
	return strcmp(name, (*(tenant *const *) listed)->name);
}

static int
compare_tenants(const void *a, const void *b)
{
	return compare_name_with_tenant((*(tenant *const *) a)->name, b);
}

tenant *
tenant_named(const tenant_list *all, const char *name)
{
	tenant *const *found = all->count == 0 ? NULL
										   : bsearch(name, all->at, all->count, sizeof(tenant *),
													 compare_name_with_tenant);

	return found != NULL ? *found : NULL;
}

static tenant *
add_tenant(tenant_list *all, const char *name)
{
	tenant *added = memory_new(sizeof *added);

	*added = (tenant){.name = name, .given = *all->given};
	all->at = memory_resize(all->at, (all->count + 1) * sizeof(tenant *));
	all->at[all->count++] = added;
	return added;
}

static void
sort_tenants(tenant_list *all)
{
	qsort(all->at, all->count, sizeof(tenant *), compare_tenants);
}

/* A NULL value takes the option away. */
static void
set_option(options *given, option_id option, const char *value)
{
	given->value[option] = value;
	given->every[option] = (option_list){0};
	if (value != NULL)
		*ARRAY_ADD(given->every[option].at, given->every[option].count) = value;
}

static const char *
file_in(const char *folder, const tenant *t)
{
	return format_text("%s%s%s" SUFFIX, folder, folder[strlen(folder) - 1] == '/' ? "" : "/",
					   t->name);
}

/* A tenant without an archive gets its own file twice, so that no tenant's file can be changed. */
static void
add_archives(tenant *t, const option_list *folders)
{
	option_list *paths = &t->given.every[OPT_KEY];
	struct stat status;

	for (size_t i = 1; i < folders->count; i++)
	{
		const char *path = file_in(folders->at[i], t);

		if (lstat(path, &status) == 0 || errno != ENOENT)
			*ARRAY_ADD(paths->at, paths->count) = path;
	}
	if (folders->count > 1 && paths->count == 1)
		*ARRAY_ADD(paths->at, paths->count) = t->given.value[OPT_KEY];
}

/* Each check of a tenant's keys would miss them. */
static void
refuse_keys_among_others(const tenant *t, const ue_keyset *others)
{
	for (size_t i = 0; others != NULL && i < ue_keyset_count(others); i++)
		if (ue_same_keyring(key_name_at(others, i), key_name_at(t->file.keys, 0)) &&
			ue_keyset_find(t->file.keys, key_name_at(others, i)) == NULL)
			die("-k has keys of this tenant that %s lacks\n"
				"hint: give a folder of archives as a second --tenants, and not with -k",
				t->file.name);
}

static void
load_file(tenant *t, void *list)
{
	const tenant_list *all = list;
	const char *path = file_in(all->folder, t);
	const option_list *paths = &t->given.every[OPT_KEY];
	struct stat status;

	t->given.operand = t->name;
	set_option(&t->given, OPT_TENANTS, NULL);
	set_option(&t->given, OPT_TENANT_COLUMN, NULL);
	set_option(&t->given, OPT_KEY, path);
	if (has_option(all->given, OPT_ARCHIVE))
		set_option(&t->given, OPT_ARCHIVE, file_in(all->given->value[OPT_ARCHIVE], t));
	if (t->name[0] == 0 || strlen(t->name) > MAX_NAME_BYTES || !is_text(string_bytes(t->name)))
		die("a tenant's name must have 1 to %d bytes of UTF-8\nhint: rename %s", MAX_NAME_BYTES,
			shell_word(path));
	add_archives(t, &all->given->every[OPT_TENANTS]);
	/* Opening a pipe would wait for ever. */
	for (size_t i = 0; i < paths->count; i++)
		if (stat(paths->at[i], &status) == 0 && !S_ISREG(status.st_mode))
			die("%s is not a regular file", paths->at[i]);

	keyfile file = keyfile_load(&t->given);

	t->keyring = format_text("%s", ue_key_to_text(ue_secret_key_name(keyfile_last(&file))).keyring);
	t->file = file;
	refuse_keys_among_others(t, all->others.keys);
}

static void
close_folder(void *listing)
{
	if (*(DIR **) listing != NULL)
		(void) closedir(*(DIR **) listing);
}

/* The names that its files have now.  Every path that a command opens comes from here. */
static option_list
list_folder(const char *folder)
{
	DIR **listing = memory_with_release(sizeof(DIR *), close_folder);
	option_list names = {0};
	const struct dirent *entry;

	*listing = opendir(folder);
	while (*listing != NULL && (errno = 0, entry = readdir(*listing)) != NULL)
	{
		size_t length = strlen(entry->d_name);

		if (length >= strlen(SUFFIX) &&
			strcmp(entry->d_name + length - strlen(SUFFIX), SUFFIX) == 0)
			*ARRAY_ADD(names.at, names.count) =
				format_text("%.*s", (int) (length - strlen(SUFFIX)), entry->d_name);
	}
	if (errno != 0)
		die("could not list the folder %s: %s", folder, strerror(errno));
	memory_free(listing);
	return names;
}

bool
tenants_load_new(tenant_list *all)
{
	option_list names = list_folder(all->folder);
	size_t n_before = all->count;

	for (size_t i = 0; i < names.count; i++)
		if (tenant_named(&(tenant_list){.at = all->at, .count = n_before}, names.at[i]) == NULL)
			(void) add_tenant(all, names.at[i]);
	if (all->count == n_before)
		return false;

	tenant_list added = {.at = all->at + n_before, .count = all->count - n_before};

	sort_tenants(&added);
	tenants_try_each(&added, load_file, all);
	sort_tenants(all);
	return true;
}

tenant_list *
tenants_load(const options *given)
{
	tenant_list *all = memory_new(sizeof *all);
	const option_list *folders = &given->every[OPT_TENANTS];
	struct stat status;

	*all = (tenant_list){.given = given, .folder = folders->count > 0 ? folders->at[0] : NULL};
	if (all->folder == NULL)
	{
		tenant *lone = add_tenant(all, given->operand);

		lone->is_lone = true;
		lone->file = keyfile_load(given);
		return all;
	}
	for (size_t i = 1; i < folders->count; i++)
		if (stat(folders->at[i], &status) != 0 || !S_ISDIR(status.st_mode))
			die("%s is not a folder", folders->at[i]);
	if (has_option(given, OPT_KEY))
		all->others = keyfile_load(given);
	path_lock_patience = LOCK_PATIENCE_SECONDS;
	if (!tenants_load_new(all))
		die("%s holds no key file\n"
			"hint: make one for each tenant, with \"ue keygen -k %s/NAME.key\"",
			all->folder, all->folder);
	return all;
}

static const tenant *
owner_of(const tenant_list *all, const char *keyring)
{
	for (size_t i = 0; i < all->count; i++)
		if (all->at[i]->keyring != NULL && strcmp(all->at[i]->keyring, keyring) == 0)
			return all->at[i];
	return NULL;
}

bool
tenants_have_keyring(const tenant_list *all, const char *keyring)
{
	for (size_t i = 0; all->others.keys != NULL && i < ue_keyset_count(all->others.keys); i++)
		if (strcmp(ue_key_to_text(key_name_at(all->others.keys, i)).keyring, keyring) == 0)
			return true;
	return owner_of(all, keyring) != NULL;
}

char *
keyring_phrase(const tenant_list *all, const char *keyring)
{
	const tenant *owner = owner_of(all, keyring);

	return owner != NULL ? format_text("a key of \"%s\"", owner->name)
						 : format_text("keyring %s", keyring);
}

/* Returns how many there were. */
static size_t
append_keys(text *binary, const ue_keyset *keys)
{
	size_t count = keys != NULL ? ue_keyset_count(keys) : 0;

	for (size_t i = 0; i < count; i++)
	{
		ue_bytes key = ue_secret_key_bytes(ue_keyset_at(keys, i));

		text_append(binary, key.data, key.size);
	}
	return count;
}

keyfile
tenants_keys(const tenant_list *all)
{
	if (all->folder == NULL)
		return all->at[0]->file;
	exit_unless_any_is_left(all);

	handles *joined = handles_new();
	text binary = {0};
	size_t count = append_keys(&binary, all->others.keys);

	for (size_t i = 0; i < all->count; i++)
		count += append_keys(&binary, all->at[i]->file.keys);
	if (count > UE_MAX_KEYS)
		die("the files in %s have %zu keys, and this takes at most %d\n"
			"hint: archive the old keys of some tenants, with \"ue retire NAME -k FILE --archive\"",
			all->folder, count, UE_MAX_KEYS);
	check(ue_keyset_load(&joined->keys, text_bytes(binary)), all->folder);
	text_free(&binary);
	return (keyfile){.name = all->folder, .is_several_files = true, .keys = joined->keys};
}

static void
die_for(tenant *t, void *why)
{
	(void) t;
	die("%s", (const char *) why);
}

bool
tenant_is_new(tenant_list *all, const char *name)
{
	for (size_t i = 0; i < all->latecomers.count; i++)
		if (strcmp(all->latecomers.at[i], name) == 0)
			return true;

	option_list names = list_folder(all->folder);
	bool is_listed = false;

	for (size_t i = 0; i < names.count; i++)
	{
		is_listed = is_listed || strcmp(names.at[i], name) == 0;
		memory_free((char *) names.at[i]);
	}
	memory_free(names.at);
	if (!is_listed)
		return false;
	*ARRAY_ADD(all->latecomers.at, all->latecomers.count) = format_text("%s", name);
	note("Tenant %s has signed up meanwhile, and is left for the next run.", json_string(name));
	return true;
}

void
tenant_fails(tenant_list *all, const char *name, const char *why)
{
	tenant *t = tenant_named(all, name);

	if (t == NULL)
	{
		t = add_tenant(all, format_text("%s", name));
		t->is_missing = true;
		sort_tenants(all);
	}
	if (!t->failed)
		(void) tenant_try(t, die_for, (void *) why);
}

void
tenant_summarize(tenant *t, const char *field, const char *value)
{
	if (t->is_lone)
		summary_set(field, value);
	else
		text_append_format(&t->summary, ", \"%s\": %s", field, value);
}

tenant_list
tenants_where(const tenant_list *all, bool (*test)(const tenant *t))
{
	tenant_list some = {.given = all->given,
						.folder = all->folder,
						.at = memory_new(all->count * sizeof(tenant *))};

	FOR_EACH_TENANT (t, all)
		if (test == NULL || test(t))
			some.at[some.count++] = t;
	return some;
}

size_t
tenants_left(const tenant_list *all)
{
	size_t left = 0;

	for (size_t i = 0; i < all->count; i++)
		left += !all->at[i]->failed;
	return left;
}

int
tenants_conclude(const tenant_list *all, bool is_done)
{
	size_t n_failed = all->count - tenants_left(all);
	size_t n_named = 0;
	text names = {0};

	summary_set("tenants", "");
	for (size_t i = 0; all->folder != NULL && i < all->count; i++)
	{
		const tenant *t = all->at[i];

		summary_add("tenants", format_text("{\"name\": %s, \"ok\": %s%s}", json_string(t->name),
										   json_flag(is_done && !t->failed),
										   t->summary.size > 0 ? t->summary.data : ""));
		if (!t->failed)
			continue;
		text_append_format(&names, "%s%s", names.size > 0 ? ", " : "", json_string(t->name));
		if (++n_named % NAMES_IN_A_LINE != 0 && n_named < n_failed)
			continue;
		if (n_named <= NAMES_IN_A_LINE)
			complain("this failed for %zu of %s: %s", n_failed,
					 counted((int64_t) all->count, "tenant"), names.data);
		else
			note("  and %s", names.data);
		text_clear(&names);
	}
	return is_done && n_failed == 0 ? EXIT_SUCCESS : EXIT_INCOMPLETE;
}

void
exit_unless_any_is_left(const tenant_list *all)
{
	if (tenants_left(all) == 0)
		leave(tenants_conclude(all, false));
}
