#include <string.h>

#include "help.h"
#include "option_table.h"

#define LINE_WIDTH 79
#define OPTION_HELP_COLUMN 31

/* Goes on with the last line, and indents the lines that it adds.  "\n" starts a paragraph. */
static void
append_filled(text *help, const char *words, int indent)
{
	const char *line_break = strrchr(help->data, '\n');
	size_t column = strlen(line_break != NULL ? line_break + 1 : help->data);
	const char *gap = "";

	while (*words != 0)
	{
		size_t size = strcspn(words, " \n");

		if (*gap == ' ' && column + 1 + size > LINE_WIDTH)
			gap = "\n";
		if (*gap == '\n')
			column = (size_t) indent;
		else
			column += strlen(gap);
		text_append_format(help, "%s%*s%.*s", gap, *gap == '\n' ? indent : 0, "", (int) size,
						   words);
		column += size;
		words += size;
		gap = *words == '\n' ? "\n\n" : " ";
		words += *words != 0;
	}
	text_append_string(help, "\n");
}

static void
describe_option(text *help, const command *c, option_id id)
{
	const option_facts *option = &known_options[id];
	const char *spelling =
		format_text("  %3s --%s %s", option->letter != 0 ? format_text("-%c,", option->letter) : "",
					option->name, option->argument != NULL ? option->argument : "");

	text_append_format(help, "%-*s", OPTION_HELP_COLUMN, spelling);
	append_filled(help, c->option_help[id] != NULL ? c->option_help[id] : option->help,
				  OPTION_HELP_COLUMN);
}

const char *
help_for(const command *c)
{
	text help = {0};

	text_append_format(&help, "Usage: ue %s ", c->name);
	append_filled(&help, c->synopsis, (int) help.size);
	text_append_format(&help, "\n%s.\n\n", c->summary);
	append_filled(&help, c->details, 0);
	text_append_string(&help, "\nOptions:\n");
	for (option_id id = 0; id < N_OPTIONS; id++)
		if (command_takes(c, id))
			describe_option(&help, c, id);
	text_append_format(&help, "\nExample:\n  %s\n", c->example);
	return help.data;
}
