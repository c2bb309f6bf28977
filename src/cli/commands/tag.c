#include <unistd.h>

#include "commands.h"
#include "csv/doubts.h"
#include "io/input.h"
#include "io/output.h"
#include "keys/tagging.h"

static int
run(const options *given)
{
	option_required(given, OPT_LABEL);

	keyfile file = keyfile_load(given);
	text term;

	require_label(&file, given->value[OPT_LABEL]);
	check_lone_label(given);
	if (isatty(STDIN_FILENO))
		note("Type the term, and end it with Ctrl-D twice.");
	if (!read_at_most(&term, STDIN_FILENO, "standard input", UE_MAX_ENVELOPE_BYTES))
		die("the term is over the limit of %zu bytes", UE_MAX_ENVELOPE_BYTES);
	warn_of_blanks_in_term(text_bytes(term));

	ue_bytes terms[] = {text_bytes(term)};
	ue_buffer arguments[3];

	check(
		ue_lookup_arguments(arguments, file.keys, string_bytes(given->value[OPT_LABEL]), terms, 1),
		NULL);
	output_string(format_text("%s\n", arguments[0].data));
	for (size_t i = 0; i < 3; i++)
		ue_buffer_free(&arguments[i]);
	return EXIT_SUCCESS;
}

const command tag_command = {
	.name = "tag",
	.run = run,
	.takes = TAKES_KEY | TAKES(OPT_LABEL),
	.operand = NO_OPERAND,
	.synopsis = "-k FILE --search LABEL",
	.summary = "Write the tags that find a value, as an SQL array",
	.details = "All of standard input is the value to look for, so use printf, not echo. Use the "
			   "array in WHERE ue_tag(column) = ANY (array). The array has the old tag and the "
			   "new tag while a rotation changes the tags.",
	.option_help[OPT_LABEL] = "the column's label, such as users.email:casefold",
	.example = "printf %s ada@example.com | ue tag -k pii.key --search users.email:casefold",
};
