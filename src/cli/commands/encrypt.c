#include <unistd.h>

#include "commands.h"
#include "csv/doubts.h"
#include "csv/header.h"
#include "csv/transform.h"
#include "io/input.h"
#include "io/output.h"
#include "keys/tagging.h"

typedef struct cipher
{
	handles *keys;
	ue_mode mode;
	handles *binary;
	handles *result;
	const ue_keyset *secret_keys; /* NULL with -p */
} cipher;

static ue_result
encrypt_value(ue_bytes *line, ue_bytes value, ue_bytes context, const char *label, void *argument)
{
	cipher *c = argument;
	ue_result result;

	ue_buffer_free(&c->binary->buffer);
	ue_buffer_free(&c->result->buffer);
	result = encrypt_with_label(&c->binary->buffer, c->keys->encryptor, c->secret_keys, label,
								value, context, c->mode);
	if (result == UE_OK)
		result = ue_to_text(&c->result->buffer, ue_view(c->binary->buffer));
	*line = ue_view(c->result->buffer);
	return result;
}

static void
encrypt_whole_input(cipher *c, ue_bytes context, const char *label)
{
	size_t limit = c->mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES : UE_MAX_ENVELOPE_BYTES;
	ue_bytes line;
	text value;

	if (isatty(STDIN_FILENO))
		note("Type the value, and end it with Ctrl-D.");
	if (!read_at_most(&value, STDIN_FILENO, "standard input", limit))
		die("the value is over the limit of %zu bytes\n"
			"hint: split the value%s",
			limit,
			c->mode == UE_MODE_FULL ? ", or give --envelope; for a CSV file give --csv" : "");
	if (is_ciphertext_already(text_bytes(value)))
		warn_user("the input is a ciphertext already, and is encrypted a second time");
	if (label != NULL)
		warn_of_blanks_in_term(text_bytes(value));
	check(encrypt_value(&line, text_bytes(value), context, label, c), NULL);
	output_bytes(line);
	output_string("\n");
}

static void
choose_key(cipher *c, const options *given)
{
	option_excludes(given, OPT_KEY, OPT_PUBLIC_KEY);
	if (has_option(given, OPT_PUBLIC_KEY) && has_option(given, OPT_LABEL))
		die_of_usage("a tag needs the secret key\nhint: give -k FILE in place of -p");
	if (has_option(given, OPT_PUBLIC_KEY))
	{
		c->keys = read_object(given->value[OPT_PUBLIC_KEY], UE_KIND_PUBLIC_KEY);
		if (ue_validate(UE_KIND_WRITER_KEY, ue_view(c->keys->buffer)) == UE_OK)
			keyfile_warn_if_exposed(&(keyfile){.path = given->value[OPT_PUBLIC_KEY]});
		return;
	}

	keyfile file = keyfile_load(given);
	const ue_secret_key *key = keyfile_for_writing(&file);

	for (size_t i = 0; i < given->every[OPT_LABEL].count; i++)
	{
		require_label(&file, has_option(given, OPT_CSV)
								 ? csv_label_in(given->every[OPT_LABEL].at[i])
								 : given->every[OPT_LABEL].at[i]);
		require_searchable(&file, key);
	}
	c->keys = writer_key_of(key);
	c->secret_keys = file.keys;
}

static int
run(const options *given)
{
	ue_bytes context = option_context(given);
	cipher c = {.mode = has_option(given, OPT_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL,
				.binary = handles_new(),
				.result = handles_new()};

	csv_check_options(given);
	choose_key(&c, given);
	if (has_option(given, OPT_LABEL) && !has_option(given, OPT_CSV))
		check_lone_label(given);
	handles_make_encryptor(c.keys);
	if (has_option(given, OPT_CSV))
		csv_transform(given, &(cell_transform){encrypt_value, &c, context, true}, STDIN_FILENO);
	else
		encrypt_whole_input(&c, context, given->value[OPT_LABEL]);
	return EXIT_SUCCESS;
}

const command encrypt_command = {
	.name = "encrypt",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_PUBLIC_KEY) | TAKES(OPT_ENVELOPE) | TAKES(OPT_CONTEXT) |
			 TAKES(OPT_LABEL) | TAKES_CSV,
	.operand = NO_OPERAND,
	.synopsis = "(-k FILE | -p PUBLIC_KEY_FILE) [--csv COLUMN,...] [OPTION]...",
	.summary = "Encrypt standard input, or columns of a CSV file",
	.details = "Without --csv, all of the input is one value, including a final line break. So "
			   "use printf, not echo. A value has at most 1 MiB, or 256 MiB in an envelope.",
	.option_help[OPT_LABEL] =
		"tag each value with this label; with --csv, write COLUMN=LABEL for each column",
	.option_help[OPT_CONTEXT] = "the value's context, such as the id of its row",
	.example = "ue encrypt -k pii.key --csv ssn,notes --context-column id < people.csv",
};
