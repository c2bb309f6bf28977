#include <stdlib.h>
#include <unistd.h>

#include "commands.h"
#include "csv/doubts.h"
#include "csv/transform.h"
#include "io/input.h"
#include "io/output.h"
#include "keys/keyfile.h"

typedef struct cipher
{
	handles *keys;
	ue_mode mode;
	handles *binary;
	handles *result;
} cipher;

static ue_result
encrypt_value(ue_bytes *line, ue_bytes value, ue_bytes context, void *argument)
{
	cipher *c = argument;
	ue_result result;

	ue_buffer_free(&c->binary->buffer);
	ue_buffer_free(&c->result->buffer);
	result = ue_encrypt(&c->binary->buffer, c->keys->encryptor, value, context, c->mode);
	if (result == UE_OK)
		result = ue_to_text(&c->result->buffer, ue_view(c->binary->buffer));
	*line = ue_view(c->result->buffer);
	return result;
}

static void
encrypt_whole_input(cipher *c, ue_bytes context)
{
	size_t limit = c->mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES : UE_MAX_ENVELOPE_BYTES;
	ue_bytes line;
	text value;

	if (isatty(STDIN_FILENO))
		note("Type the value, and end it with Ctrl-D.");
	if (!read_at_most(&value, STDIN_FILENO, "standard input", limit))
		die("the value is over the limit of %zu bytes\nhint: split it%s", limit,
			c->mode == UE_MODE_FULL ? ", or give --envelope; for a CSV file give --csv" : "");
	if (is_ciphertext_already(text_bytes(value)))
		warn_user("the input is a ciphertext already, and is encrypted a second time");
	check(encrypt_value(&line, text_bytes(value), context, c), NULL);
	output_bytes(line);
	output_string("\n");
}

static handles *
public_key_for_writing(const options *given)
{
	option_excludes(given, OPT_KEY, OPT_PUBLIC_KEY);
	if (has_option(given, OPT_PUBLIC_KEY))
		return read_object(given->value[OPT_PUBLIC_KEY], UE_KIND_PUBLIC_KEY);

	keyfile file = keyfile_load(given);

	return public_key_of(keyfile_for_writing(&file));
}

static int
run(const options *given)
{
	ue_bytes context = option_context(given);

	csv_check_options(given);

	cipher c = {public_key_for_writing(given),
				has_option(given, OPT_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL, handles_new(),
				handles_new()};

	handles_make_encryptor(c.keys);
	if (has_option(given, OPT_CSV))
		csv_transform(given, &(cell_transform){encrypt_value, &c, context, true}, STDIN_FILENO);
	else
		encrypt_whole_input(&c, context);
	return EXIT_SUCCESS;
}

const command encrypt_command = {
	"encrypt",
	run,
	TAKES_KEY | TAKES(OPT_PUBLIC_KEY) | TAKES(OPT_ENVELOPE) | TAKES(OPT_CONTEXT) | TAKES_CSV,
	NO_OPERAND,
	"(-k FILE | -p PUBLIC_KEY_FILE) [--context TEXT] [--envelope] [--csv COLUMN,...]",
	"Encrypt standard input, or columns of it",
	"Without --csv, all of the input is one value, a final line break included.",
	"ue encrypt -p pii.pub --csv ssn,notes --context-column id < people.csv",
};
