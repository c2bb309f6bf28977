#include <string.h>
#include <unistd.h>

#include "commands.h"
#include "csv/transform.h"
#include "io/input.h"
#include "io/lines.h"
#include "io/output.h"
#include "keys/macs.h"

typedef struct cipher
{
	handles *keys;
	handles *binary;
	handles *result;
} cipher;

static ue_result
decrypt_value(ue_bytes *value, ue_bytes line, ue_bytes context, const char *label, void *argument)
{
	cipher *c = argument;
	ue_result result;

	(void) label;
	ue_buffer_free(&c->binary->buffer);
	ue_buffer_free(&c->result->buffer);
	result = parse_ciphertext(&c->binary->buffer, line);
	if (result == UE_OK)
		result =
			ue_decrypt(&c->result->buffer, c->keys->decryptor, ue_view(c->binary->buffer), context);
	*value = ue_view(c->result->buffer);
	return result;
}

static void
require_one_line(ue_bytes value, size_t number)
{
	if (value.size > 0 && memchr(value.data, '\n', value.size) != NULL)
		die("line %zu: the value has a line break, so it cannot be told apart from the others\n"
			"hint: decrypt that value by itself, or use --csv",
			number);
}

static void
end_lines(size_t count)
{
	for (; count > 0; count--)
	{
		output_string("\n");
		if (output_room() <= 0)
			output_flush(NULL);
	}
}

static bool
is_null(ue_bytes line)
{
	return trimmed(line).size == 0 || is_null_marker(trimmed(line));
}

static ue_bytes
decrypt_line(cipher *c, ue_bytes line, ue_bytes context, size_t number)
{
	ue_bytes value;
	ue_result result = decrypt_value(&value, line, context, NULL, c);

	if (result != UE_OK)
		check(result, format_text("line %zu", number));
	return value;
}

static void
put_line(ue_bytes value, size_t number)
{
	require_one_line(value, number);
	output_bytes(value);
	end_lines(1);
}

/* From this line on. */
static void
decrypt_each_line(cipher *c, line_reader *lines, ue_bytes line, ue_bytes context)
{
	for (; line.size > 0; line = lines_next(lines))
		put_line(is_null(line) ? (ue_bytes){0}
							   : decrypt_line(c, line, context, lines_number(lines)),
				 lines_number(lines));
}

static ue_bytes
skip_nulls(line_reader *lines)
{
	ue_bytes line;

	while ((line = lines_next(lines)).size > 0 && is_null(line))
		continue;
	return line;
}

/* A lone value is written exactly, so the first waits until we know whether another follows. */
static void
decrypt_one_or_several(cipher *c, line_reader *lines, ue_bytes context)
{
	ue_bytes line = skip_nulls(lines);
	size_t first = lines_number(lines);

	if (line.size == 0)
		die("there is no ciphertext on standard input\nhint: if every row may be NULL, give "
			"--lines");

	ue_bytes value = decrypt_line(c, line, context, first);

	line = skip_nulls(lines);
	if (line.size > 0)
	{
		end_lines(first - 1);
		put_line(value, first);
		end_lines(lines_number(lines) - first - 1);
		decrypt_each_line(c, lines, line, context);
		return;
	}
	/* The end of the input counts as a line. */
	if (lines_number(lines) > 2)
		warn_user(
			"the input has one value among empty lines, and only that value is written\nhint: "
			"for a line for each row, give --lines");
	output_bytes(value);
	end_lines(isatty(STDOUT_FILENO));
}

static int
run(const options *given)
{
	ue_bytes context = option_context(given);

	csv_check_options(given);
	option_excludes(given, OPT_LINES, OPT_CSV);

	keyfile file = keyfile_load(given);
	cipher c = {keyfile_handles(&file, NULL), handles_new(), handles_new()};

	warn_of_keys_without_mac(&file);
	if (has_option(given, OPT_CSV))
	{
		csv_transform(given, &(cell_transform){decrypt_value, &c, context, false}, STDIN_FILENO);
		return EXIT_SUCCESS;
	}

	line_reader *lines = lines_open(STDIN_FILENO, NULL);

	if (has_option(given, OPT_LINES))
		decrypt_each_line(&c, lines, lines_next(lines), context);
	else
		decrypt_one_or_several(&c, lines, context);
	return EXIT_SUCCESS;
}

const command decrypt_command = {
	.name = "decrypt",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_LINES) | TAKES(OPT_CONTEXT) | TAKES_CSV,
	.operand = NO_OPERAND,
	.synopsis = "-k FILE [--lines | --csv COLUMN,...] [OPTION]...",
	.summary = "Decrypt standard input, or columns of a CSV file",
	.details = "For one ciphertext, the command writes the exact bytes of the value. For several "
			   "ciphertexts, one on each line, it writes one value on each line, and refuses a "
			   "value that contains a line break. A ciphertext may also be in the hexadecimal "
			   "form that a bytea column gives.",
	.option_help[OPT_CONTEXT] = "the context that the values were encrypted with",
	.example =
		"psql -Atc 'SELECT ssn FROM people WHERE id = 7' | ue decrypt -k pii.key --context 7",
};
