#include "commands.h"
#include "db/tenancy.h"
#include "io/input.h"
#include "keys/change.h"
#include "keys/macs.h"

static bool
has_key_without_mac(database *db, const char *name)
{
	const char *sql =
		format_text("SELECT %1$s.ue_describe(public_key) ? 'authenticated' FROM (SELECT * FROM "
					"%1$s.ue_keys WHERE name = $1::text ORDER BY epoch DESC LIMIT 1) k",
					db->schema);
	const rows *current = database_read(db, QUERY(sql, TEXT(name)));

	return current->count > 0 && !row_flag(current, 0, 0);
}

static ue_key_name
key_to_publish(const options *given, ue_bytes key)
{
	ue_info info;

	check(ue_inspect(&info, UE_KIND_PUBLIC_KEY, key), NULL);
	if (ue_has_mac_keys(&info))
		die("%s is a writer's key, which is a secret, so it was not sent\n"
			"hint: publish the key from \"ue pubkey\" without --writer, or give -k FILE",
			given->value[OPT_PUBLIC_KEY]);
	return info.key;
}

/* The file is NULL if the key has come by itself. */
static void
publish_everywhere(database_list all, const options *given, ue_bytes key, const keyfile *file)
{
	ue_key_name name = key_to_publish(given, key);
	bool is_first_mac = false;
	bool is_published = false;

	for (size_t i = 0; i < all.count; i++)
	{
		publication current = publication_of_name(all.at[i], given->operand);

		is_published |= current.name != NULL && current.epoch >= name.epoch;
		require_right_to_publish(all.at[i]);
		is_first_mac |=
			ue_authenticates(name.suite) && has_key_without_mac(all.at[i], given->operand);
	}
	if (file != NULL && !is_published)
		refuse_key_without_backup(file, keyfile_newest(file));
	if (is_first_mac)
		warn_of_first_mac();
	for (size_t i = 0; i < all.count; i++)
	{
		publish(all.at[i], given->operand, key);
		note("%s: the current key of \"%s\" is %s.", all.at[i]->name, given->operand,
			 ue_key_to_text(&name).phrase);
	}
	if (file != NULL)
		keyfile_unstage(file, &name);
}

typedef struct publishing
{
	database_list all;
	handles *key; /* one home for all, so that a failure leaves no key in memory */
} publishing;

static void
publish_tenant(tenant *t, void *argument)
{
	const publishing *p = argument;

	ue_buffer_free(&p->key->buffer);
	check(ue_pubkey(&p->key->buffer, keyfile_newest(&t->file)), NULL);
	publish_everywhere(p->all, &t->given, ue_view(p->key->buffer), &t->file);
}

static int
run(const options *given)
{
	option_excludes(given, OPT_KEY, OPT_PUBLIC_KEY);
	option_excludes(given, OPT_KEY, OPT_TENANTS);
	option_excludes(given, OPT_PUBLIC_KEY, OPT_TENANTS);
	if (has_option(given, OPT_PUBLIC_KEY))
	{
		ue_bytes key =
			ue_view(read_object(given->value[OPT_PUBLIC_KEY], UE_KIND_PUBLIC_KEY)->buffer);

		(void) key_to_publish(given, key);
		publish_everywhere(databases_connect(given), given, key, NULL);
		return EXIT_SUCCESS;
	}

	tenant_list *tenants = tenants_load(given);

	tenants_try_each(tenants, publish_tenant,
					 &(publishing){databases_connect(given), handles_new()});
	if (tenants->folder != NULL)
		note("Published the newest key of %s.", counted((int64_t) tenants_left(tenants), "tenant"));
	return tenants_conclude(tenants, true);
}

const command publish_command = {
	.name = "publish",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_TENANTS) | TAKES(OPT_PUBLIC_KEY) | TAKES(OPT_DATABASE),
	.operand = REQUIRED_NAME,
	.synopsis = "(NAME -k FILE | NAME -p PUBLIC_KEY_FILE | --tenants DIR) [-d DB]...",
	.summary = "Store a public key in the database, as NAME's current key",
	.details = "With -k or --tenants, the command publishes the newest key of each file, even a "
			   "staged key. The secret key stays on this machine.",
	.option_help[OPT_PUBLIC_KEY] = "a public key from \"ue pubkey\", in place of -k",
	.example = "ue publish pii -k pii.key -d app",
};
