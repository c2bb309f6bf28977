#include <string.h>
#include <unistd.h>

#include "commands.h"
#include "io/input.h"
#include "io/lines.h"
#include "io/output.h"

#define BATCH_LINES 64
#define BATCH_BYTES ((size_t) 8 << 20)

typedef struct batch
{
	/* For each line: what stands for its NULL, or NULL if it has the next ciphertext. */
	const char *null_marker[BATCH_LINES];
	size_t n_lines;
	ue_buffer old[BATCH_LINES];
	size_t line_number[BATCH_LINES];
	ue_buffer updated[BATCH_LINES];
	ue_buffer line;
	size_t n_values;
	size_t bytes;
} batch;

static void
empty(void *memory)
{
	batch *b = memory;

	for (size_t i = 0; i < BATCH_LINES; i++)
	{
		ue_buffer_free(&b->old[i]);
		ue_buffer_free(&b->updated[i]);
	}
	ue_buffer_free(&b->line);
	*b = (batch){0};
}

/* A flush falls within a ciphertext, so that COPY fails on output that was cut off. */
static void
put_line(const char *line)
{
	bool is_null = strlen(line) <= strlen("\\N");
	size_t start = is_null ? 0 : strlen("ue-");

	output_bytes((ue_bytes){line, start});
	if (output_room() <= (is_null ? -OUTPUT_MAX_OVERDUE : 0))
		output_flush("ue: the output is incomplete\n");
	output_string(line + start);
	output_string("\n");
}

static void
flush(batch *b, ue_updater *updater)
{
	ue_bytes old[BATCH_LINES];
	size_t next = 0;

	for (size_t i = 0; i < b->n_values; i++)
		old[i] = ue_view(b->old[i]);
	/* A batch does not say which value failed. */
	if (ue_update_many(b->updated, updater, old, b->n_values) != UE_OK)
		for (size_t i = 0; i < b->n_values; i++)
			check(ue_update(&b->updated[i], updater, ue_view(b->old[i])),
				  format_text("line %zu", b->line_number[i]));
	for (size_t i = 0; i < b->n_lines; i++)
	{
		if (b->null_marker[i] == NULL)
			check(ue_to_text(&b->line, ue_view(b->updated[next++])), NULL);
		put_line(b->null_marker[i] != NULL ? b->null_marker[i] : (const char *) b->line.data);
		ue_buffer_free(&b->line);
	}
	empty(b);
}

static void
add_line(batch *b, ue_bytes line, size_t number)
{
	ue_buffer *value = &b->old[b->n_values];

	if (line.size == 0 || is_null_marker(line))
	{
		b->null_marker[b->n_lines++] = line.size == 0 ? "" : "\\N";
		return;
	}

	ue_result result = parse_ciphertext(value, line);

	if (result != UE_OK)
		check(result, format_text("line %zu", number));
	b->bytes += value->size;
	b->line_number[b->n_values++] = number;
	b->n_lines++;
}

static int
run(const options *given)
{
	if (!has_option(given, OPT_TOKEN))
		die_of_usage("no token is given\nhint: give -t TOKEN_FILE, from \"ue token\"");

	handles *token = read_object(given->value[OPT_TOKEN], UE_KIND_TOKEN);

	check(ue_token_load(&token->token, ue_view(token->buffer)), given->value[OPT_TOKEN]);
	ue_buffer_free(&token->buffer);
	check(ue_updater_new(&token->updater, token->token), NULL);

	line_reader *lines = lines_open(STDIN_FILENO, NULL);
	batch *b = memory_with_release(sizeof *b, empty);

	for (ue_bytes line = lines_next(lines); line.size > 0; line = lines_next(lines))
	{
		add_line(b, trimmed(line), lines_number(lines));
		if (b->n_lines == BATCH_LINES || b->bytes >= BATCH_BYTES)
			flush(b, token->updater);
	}
	flush(b, token->updater);
	return EXIT_SUCCESS;
}

const command update_command = {
	.name = "update",
	.run = run,
	.takes = TAKES(OPT_TOKEN),
	.operand = NO_OPERAND,
	.synopsis = "-t TOKEN_FILE",
	.summary = "Apply a token to ciphertexts on standard input",
	.details = "The input has one ciphertext on each line. An empty line or \\N stands for NULL, "
			   "and passes through. The command needs no key and no database.",
	.example = "ue update -t rotation.token < old.txt > new.txt",
};
