/* ue encrypt and ue decrypt. */
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "commands.h"
#include "csv/transform.h"
#include "io/encoding.h"
#include "io/file.h"
#include "keys/keyfile.h"
#include "io/lines.h"
#include "io/output.h"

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

static ue_result
decrypt_value(ue_bytes *value, ue_bytes line, ue_bytes context, void *argument)
{
	cipher *c = argument;
	ue_result result;

	ue_buffer_free(&c->binary->buffer);
	ue_buffer_free(&c->result->buffer);
	result = ue_from_text(&c->binary->buffer, UE_KIND_CIPHERTEXT, line);
	if (result == UE_OK)
		result =
			ue_decrypt(&c->result->buffer, c->keys->decryptor, ue_view(c->binary->buffer), context);
	*value = ue_view(c->result->buffer);
	return result;
}

/* Also checks the options, before any file is read. */
static ue_bytes
context_option(const options *given)
{
	static const option_id for_csv[] = {OPT_CONTEXT_COLUMN, OPT_DELIMITER, OPT_ENCODING,
										OPT_SKIP,           OPT_RAGGED,    OPT_QUOTE_FORMULAS};
	const char *context = has_option(given, OPT_CONTEXT) ? given->value[OPT_CONTEXT] : "";
	ue_bytes bytes = {context, strlen(context)};

	for (size_t i = 0; i < sizeof for_csv / sizeof for_csv[0]; i++)
		option_needs(given, for_csv[i], OPT_CSV);
	option_excludes(given, OPT_CONTEXT, OPT_CONTEXT_COLUMN);
	if (!is_text(bytes))
		die_of_usage("--context must be UTF-8, or SQL could not give it again");
	return bytes;
}

static void
encrypt_whole_input(cipher *c, ue_bytes context)
{
	size_t limit = c->mode == UE_MODE_FULL ? UE_MAX_FULL_BYTES : UE_MAX_ENVELOPE_BYTES;
	ue_bytes line;
	text value;

	if (isatty(STDIN_FILENO))
		note("Type the value, and end it with Ctrl-D.");
	if (!file_read_at_most(&value, STDIN_FILENO, "standard input", limit))
		die("the value is over the limit of %zu bytes\nhint: split it%s", limit,
			c->mode == UE_MODE_FULL ? ", or give --envelope; for a CSV file give --csv" : "");
	check(encrypt_value(&line, text_bytes(value), context, c), NULL);
	output_bytes(line);
	output_string("\n");
}

int
run_encrypt(const options *given)
{
	ue_bytes context = context_option(given);
	cipher c = {public_key_from_options(given),
				has_option(given, OPT_ENVELOPE) ? UE_MODE_ENVELOPE : UE_MODE_FULL, handles_new(),
				handles_new()};

	handles_make_encryptor(c.keys);
	if (has_option(given, OPT_CSV))
		csv_transform(given, &(cell_transform){encrypt_value, &c, context, true}, STDIN_FILENO);
	else
		encrypt_whole_input(&c, context);
	return EXIT_SUCCESS;
}

static void
require_one_line(ue_bytes value, size_t number)
{
	if (value.size > 0 && memchr(value.data, '\n', value.size) != NULL)
		die("line %zu: the value has a line break, so it cannot be told apart from the "
			"others\nhint: decrypt it on its own, or use --csv",
			number);
}

static void
output_nulls(size_t *count)
{
	for (; *count > 0; --*count)
	{
		output_string("\n");
		output_end_record();
	}
}

/* A lone value is written exactly.  So each waits until it is known whether another follows. */
static void
decrypt_lines(cipher *c, ue_bytes context)
{
	line_reader *lines = lines_open(STDIN_FILENO, NULL);
	size_t values = 0, value_line = 0, nulls_before = 0, nulls = 0;
	ue_bytes value = {0};

	for (ue_bytes line = lines_next(lines); line.size > 0; line = lines_next(lines))
	{
		if (trimmed(line).size == 0 || is_null_marker(trimmed(line)))
		{
			*(values == 0 ? &nulls_before : &nulls) += 1;
			continue;
		}
		if (values++ > 0)
		{
			require_one_line(value, value_line);
			output_nulls(&nulls_before);
			output_bytes(value);
			nulls++;
			output_nulls(&nulls);
		}

		ue_result result = decrypt_value(&value, line, context, c);

		value_line = lines_number(lines);
		if (result != UE_OK)
			check(result, format_text("line %zu", value_line));
	}
	if (values == 0)
		die("there is no ciphertext on standard input");
	output_bytes(value);
	if (values > 1)
		require_one_line(value, value_line);
	nulls = values > 1 ? nulls + 1 : (size_t) isatty(STDOUT_FILENO);
	output_nulls(&nulls);
}

int
run_decrypt(const options *given)
{
	ue_bytes context = context_option(given);
	keyfile file = keyfile_load(given);
	cipher c = {handles_new(), UE_MODE_FULL, handles_new(), handles_new()};

	check(ue_decryptor_new(&c.keys->decryptor, file.keys), NULL);
	if (has_option(given, OPT_CSV))
		csv_transform(given, &(cell_transform){decrypt_value, &c, context, false}, STDIN_FILENO);
	else
		decrypt_lines(&c, context);
	return EXIT_SUCCESS;
}
