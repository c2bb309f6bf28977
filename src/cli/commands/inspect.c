#include <string.h>

#include "commands.h"
#include "io/input.h"
#include "io/lines.h"
#include "io/output.h"
#include "keys/tagging.h"

static void
show_key(const char *role, const ue_key_name *key, const char *more)
{
	report("  %-13s %s, %s%s%s\n", role, ue_key_to_text(key).phrase, ue_suite_name(key->suite),
		   ue_authenticates(key->suite) ? ", authenticated" : "", more);
}

static void
show_secret_keys(ue_bytes form)
{
	handles *loaded = handles_new();

	check(ue_keyset_parse(&loaded->keys, form), NULL);
	for (size_t i = 0; i < ue_keyset_count(loaded->keys); i++)
	{
		const ue_secret_key *key = ue_keyset_at(loaded->keys, i);
		int64_t links = (int64_t) ue_chain_length(key);

		show_key(ue_secret_key_is_staged(key) ? "holds staged" : "holds", ue_secret_key_name(key),
				 links > 0
					 ? format_text(", searchable, tags changed %s", counted(links - 1, "time"))
					 : "");
	}
	memory_free(loaded);
}

static void
show_tag(ue_bytes ciphertext)
{
	ue_tag_info found;

	check(ue_inspect_tag(&found, ciphertext), NULL);
	if (found.label[0] == 0)
		return;
	report("  %-13s %s\n", "label", found.label);
	report("  %-13s %s\n", "tag", tag_text(found.tag));
}

static void
show_facts(ue_bytes object, ue_bytes form)
{
	ue_info info;

	check(ue_inspect(&info, UE_KIND_ANY, object), NULL);
	report("%s, format %u, %zu bytes\n", ue_kind_name(info.kind), info.version, object.size);
	if (info.kind == UE_KIND_SECRET_KEY)
		show_secret_keys(form);
	else if (info.kind == UE_KIND_PUBLIC_KEY || info.kind == UE_KIND_WRITER_KEY)
		show_key("is", &info.key, "");
	else if (info.kind == UE_KIND_TOKEN)
	{
		report("  %-13s %s\n", "type", info.token_type == UE_TOKEN_COMPACT ? "compact" : "public");
		show_key("from", &info.old_key, "");
		show_key("to", &info.key, "");
		if (info.token_type == UE_TOKEN_COMPACT &&
			(ue_token_moves_tags(object) || ue_token_refuses_tags(object)))
			report("  %-13s %s\n", "tags", ue_token_moves_tags(object) ? "moved" : "refused");
	}
	else
	{
		show_key("under", &info.key, "");
		report("  %-13s %s, %u bytes padded\n", "mode",
			   info.mode == UE_MODE_FULL ? "full" : "envelope", info.padded_size);
		report("  %-13s %u\n", "updates left", info.updates_left);
		show_tag(object);
	}
	if (ue_has_mac_keys(&info))
		report("  %-13s %s\n", "secret", "whoever has it can write values that count as authentic");
}

static void
show(ue_bytes form, const char *place, bool as_json)
{
	handles *object = handles_new();
	handles *json = handles_new();

	check(ue_from_text(&object->buffer, UE_KIND_ANY, form), place);
	if (as_json)
	{
		check(ue_describe(&json->buffer, ue_view(object->buffer)), place);
		report("%s\n", (const char *) json->buffer.data);
	}
	else
		show_facts(ue_view(object->buffer), form);
	memory_free(json);
	memory_free(object);
}

static void
show_each_line(text content, bool as_json)
{
	size_t number = 1;

	for (size_t at = 0; at < content.size; number++)
	{
		const char *end = memchr(content.data + at, '\n', content.size - at);
		size_t size = end != NULL ? (size_t) (end - content.data) + 1 - at : content.size - at;
		ue_bytes line = trimmed((ue_bytes){content.data + at, size});
		char *place = format_text("line %zu", number);

		if (line.size > 0 && !is_null_marker(line))
			show(line, place, as_json);
		memory_free(place);
		at += size;
	}
}

static int
run(const options *given)
{
	static const char prefix[] = "ue-ciphertext:";
	const char *path =
		given->operand != NULL && strcmp(given->operand, "-") != 0 ? given->operand : NULL;
	text content = read_file(path, "file", 2 * UE_MAX_TEXT_BYTES);

	(void) unwrap_if_wrapped(&content, filters_from(given), path != NULL ? path : "the input");

	const char *first = strstr(content.data, prefix);

	if (first != NULL && strstr(first + 1, prefix) != NULL)
		show_each_line(content, has_option(given, OPT_JSON));
	else
		show(text_bytes(content), path, has_option(given, OPT_JSON));
	return EXIT_SUCCESS;
}

const command inspect_command = {
	.name = "inspect",
	.run = run,
	.takes = TAKES(OPT_JSON) | TAKES(OPT_WRAP) | TAKES(OPT_UNWRAP),
	.operand = OPTIONAL_FILE,
	.synopsis = "[FILE] [--json]",
	.summary = "Describe a key file, a public key, a token or ciphertexts",
	.details = "Without FILE, the command reads standard input. It checks the checksums, and "
			   "shows no secret.",
	.example = "ue inspect pii.key",
};
