#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "io/encoding.h"
#include "io/output.h"
#include "options.h"

/* getopt_long() returns this plus the option's id for a long option. */
#define LONG_OPTION 256

static const struct
{
	const char *name;
	char letter;
	const char *argument;
	const char *help;
} known[N_OPTIONS] = {
	[OPT_KEY] = {"key", 'k', "FILE",
				 "the key file (default: $UE_KEY_FILE, or the keys in $UE_KEY)"},
	[OPT_WRAP] = {"wrap", 0, "COMMAND", "a filter that encrypts key files (default: $UE_WRAP)"},
	[OPT_UNWRAP] = {"unwrap", 0, "COMMAND", "a filter that decrypts them (default: $UE_UNWRAP)"},
	[OPT_TABLE] = {"table", 0, "TABLE", "the table, with its partitions and children"},
	[OPT_COLUMN] = {"column", 0, "COLUMN", "the column"},
	[OPT_TYPE] = {"type", 0, "TYPE", "the type that it gets (default: text)"},
	[OPT_SEARCHABLE] = {"search", 0, NULL, "let values be tagged for search, from this epoch on"},
	[OPT_NEW_TAGS] = {"new-tags", 0, NULL, "change every search tag too; for after a leak"},
	[OPT_LABEL] = {"search", 0, "LABEL", "what the tags are of, such as users.email:casefold"},
	[OPT_STAGED] = {"staged", 0, NULL, "for readers only, until it is published"},
	[OPT_LINES] = {"lines", 0, NULL, "write a line for each line, however many are NULL"},
	[OPT_NULL] = {"null", 0, "TEXT", "what stands for NULL, unquoted (default: an empty cell)"},
	[OPT_LONG_ROWS] = {"long-rows", 0, NULL, "let a cell of several lines go past 8 MiB"},
	[OPT_NEW] = {"new", 0, NULL, "always add an epoch, and rotate to that; for after a leak"},
	[OPT_FINISH] = {"finish", 0, NULL, "catch up, check every row, and swap the columns"},
	[OPT_ABANDON] = {"abandon", 0, NULL, "give the job up, and drop the columns that it added"},
	[OPT_PUBLIC_KEY] = {"public-key", 'p', "FILE", "a public key, from \"ue pubkey\""},
	[OPT_TOKEN] = {"token", 't', "FILE", "a token, from \"ue token\""},
	[OPT_OUTPUT] = {"output", 'o', "FILE", "write there; it never replaces a key file"},
	[OPT_SUITE] = {"suite", 0, "SUITE",
				   "ue128-aes, ue192-aes or ue256-aes; or the same with -shake"},
	[OPT_FROM] = {"from", 0, "EPOCH", "start from this epoch, not the one before the target"},
	[OPT_TO] = {"to", 0, "FILE", "lead to this public key, whose owner gets the old key"},
	[OPT_EXPECT] = {"expect", 0, "KEY_ID", "that key's id, as its owner told it to you"},
	[OPT_CONTEXT] = {"context", 0, "TEXT", "what the value is bound to, such as its row's id"},
	[OPT_ENVELOPE] = {"envelope", 0, NULL, "envelope mode: up to 256 MiB and compact, but weaker"},
	[OPT_CSV] = {"csv", 0, "COLUMN,...", "work on these columns of a CSV file with a header"},
	[OPT_CONTEXT_COLUMN] = {"context-column", 0, "COLUMN",
							"take each row's context from this column"},
	[OPT_DELIMITER] = {"delimiter", 0, "CHAR",
					   "the input's delimiter, or \"tab\" (default: from the header)"},
	[OPT_ENCODING] = {"encoding", 0, "NAME", "the input's code page, such as windows-1252"},
	[OPT_SKIP] = {"skip", 0, "LINES", "the header comes after exactly this many lines"},
	[OPT_RAGGED] = {"ragged", 0, NULL, "fill short rows with NULLs, and drop empty extra cells"},
	[OPT_QUOTE_FORMULAS] = {"quote-formulas", 0, NULL,
							"put ' before cells that a spreadsheet would run"},
	[OPT_DATABASE] = {"dbname", 'd', "DB", "a database's name, or a libpq connection string"},
	[OPT_JOBS] = {"jobs", 'j', "JOBS", "connections that sweep each database (default: 1)"},
	[OPT_BATCH_SIZE] = {"batch-size", 0, "ROWS", "rows in a transaction (default: 500)"},
	[OPT_MAX_RATE] = {"max-rate", 0, "ROWS", "rows a second in each database, at most"},
	[OPT_RESUME] = {"resume", 0, NULL, "finish what was begun, and never start anew"},
	[OPT_DRY_RUN] = {"dry-run", 0, NULL, "show the plan, and change nothing"},
	[OPT_ARCHIVE] = {"archive", 0, "FILE", "then verify, and move the old keys to this file"},
	[OPT_JSON] = {"json", 0, NULL, "write JSON"},
	[OPT_HELP] = {"help", 'h', NULL, "show this help"},
};

static bool
takes(const command *c, int option)
{
	return option == OPT_HELP || (c->takes & TAKES(option)) != 0;
}

static _Noreturn void
show_help(const command *c)
{
	report("Usage: ue %s %s\n\n%s.\n%s\n\nOptions:\n", c->name, c->synopsis, c->summary,
		   c->details);
	for (int i = 0; i < N_OPTIONS; i++)
		if (takes(c, i))
			report("  %3s %-24s %s\n",
				   known[i].letter != 0 ? format_text("-%c,", known[i].letter) : "",
				   format_text("--%s %s", known[i].name,
							   known[i].argument != NULL ? known[i].argument : ""),
				   known[i].help);
	report("\nExample:\n  %s\n", c->example);
	leave(EXIT_SUCCESS);
}

static _Noreturn void
refuse(const command *c, const char *problem)
{
	die_of_usage("%s\nusage: ue %s %s\nhint: see \"ue %s --help\"", problem, c->name, c->synopsis,
				 c->name);
}

static void
note_option(options *given, const command *c, int option)
{
	if (option == OPT_HELP)
		show_help(c);
	given->value[option] = optarg != NULL ? optarg : "";
	*ARRAY_ADD(given->every[option].at, given->every[option].count) = given->value[option];
}

static bool
may_repeat(const options *given, int option)
{
	bool has_several_columns =
		(given->command->takes & TAKES_SEVERAL_COLUMNS) != 0 && given->every[OPT_COLUMN].count > 1;

	return option == OPT_DATABASE || option == OPT_KEY ||
		   (option == OPT_LABEL && has_option(given, OPT_CSV)) ||
		   (has_several_columns &&
			(option == OPT_COLUMN || option == OPT_LABEL || option == OPT_TYPE));
}

static int
id_of(int code)
{
	for (int i = 0; i < N_OPTIONS; i++)
		if (code == LONG_OPTION + i || (code != 0 && code == known[i].letter))
			return i;
	return -1;
}

/* Its argument, if attached, could be a password. */
static const char *
rejected_option(char **argv)
{
	const char *word = argv[optind - 1];

	return optopt > 0 && optopt < LONG_OPTION ? format_text("-%c", optopt)
											  : format_text("%.*s", (int) strcspn(word, "="), word);
}

static _Noreturn void
refuse_unknown(const command *c, const char *option)
{
	static const char *const of_psql[] = {"-h", "-U", "--host", "--port", "--username"};

	for (size_t i = 0; i < sizeof of_psql / sizeof of_psql[0]; i++)
		if (strcmp(option, of_psql[i]) == 0)
			die_of_usage(
				"%s is not for naming a server\nhint: give -d 'host=HOST port=PORT "
				"user=ROLE dbname=NAME', or set PGHOST and the like; --help shows the help",
				option);
	for (int i = 0; i < N_OPTIONS; i++)
		if (strcmp(option + 1, (char[]){known[i].letter, 0}) == 0 ||
			(option[1] == '-' && strcmp(option + 2, known[i].name) == 0))
			refuse(c, format_text("\"ue %s\" takes no --%s", c->name, known[i].name));
	refuse(c, format_text("unknown option %s", option));
}

/* To psql, -h WORD is a host.  Answering that with help and success would skip the job. */
static bool
names_host(int argc, char **argv)
{
	return optarg != NULL || (optind < argc && argv[optind][0] != '-');
}

options
options_parse(const command *c, int argc, char **argv)
{
	struct option longs[N_OPTIONS + 1] = {0};
	char letters[2 * N_OPTIONS + 2] = ":";
	options given = {.command = c};
	int code;

	/* Only its own, so that another command's new option cannot spoil an abbreviation. */
	for (int i = 0, taken = 0; i < N_OPTIONS; i++)
	{
		if (!takes(c, i))
			continue;
		longs[taken++] = (struct option){
			known[i].name, known[i].argument != NULL ? required_argument : no_argument, NULL,
			LONG_OPTION + i};
		if (known[i].letter != 0)
			(void) snprintf(letters + strlen(letters), sizeof "h::", "%c%s", known[i].letter,
							i == OPT_HELP               ? "::"
							: known[i].argument != NULL ? ":"
														: "");
	}
	while ((code = getopt_long(argc, argv, letters, longs, NULL)) != -1)
	{
		if (code == ':')
			refuse(c, format_text("%s needs an argument", rejected_option(argv)));
		if (id_of(code) < 0 || (code == 'h' && names_host(argc, argv)))
			refuse_unknown(c, code == 'h' ? "-h" : rejected_option(argv));
		note_option(&given, c, id_of(code));
	}
	if (optind < argc && c->operand != NO_OPERAND)
		given.operand = argv[optind++];
	if (optind < argc)
		refuse(c, "too many arguments");
	/* Were the last --csv to win, the first one's columns would pass as plaintext. */
	for (int i = 0; i < N_OPTIONS; i++)
		if (given.every[i].count > 1 && !may_repeat(&given, i))
			refuse(c, format_text("--%s is given twice", known[i].name));
	if (given.operand == NULL && c->operand == REQUIRED_NAME)
		refuse(c, "the key's NAME is missing");
	return given;
}

uint32_t
option_number(const options *given, option_id option, uint32_t least, uint32_t most,
			  uint32_t otherwise)
{
	const char *digits = given->value[option];

	if (digits == NULL)
		return otherwise;

	unsigned long long number = strtoull(digits, NULL, 10);

	if (digits[0] == 0 || digits[strspn(digits, "0123456789")] != 0 || number < least ||
		number > most)
		die_of_usage("--%s needs a whole number from %u to %u", known[option].name, least, most);
	return (uint32_t) number;
}

ue_suite
option_suite(const options *given)
{
	ue_suite suite = UE_SUITE_DEFAULT;

	if (has_option(given, OPT_SUITE) && ue_suite_by_name(&suite, given->value[OPT_SUITE]) != UE_OK)
		die_of_usage("%s", ue_error_message());
	return suite;
}

ue_bytes
option_context(const options *given)
{
	const char *context = has_option(given, OPT_CONTEXT) ? given->value[OPT_CONTEXT] : "";
	ue_bytes bytes = {context, strlen(context)};

	option_excludes(given, OPT_CONTEXT, OPT_CONTEXT_COLUMN);
	if (!is_text(bytes))
		die_of_usage("--context must be UTF-8, or SQL could not give it again");
	return bytes;
}

const char *
environment(const char *variable)
{
	const char *value = getenv(variable);

	return value != NULL && value[0] != 0 ? value : NULL;
}

void
option_required(const options *given, option_id option)
{
	if (!has_option(given, option))
		refuse(given->command, format_text("--%s is missing", known[option].name));
}

void
option_needs(const options *given, option_id option, option_id needed)
{
	if (has_option(given, option) && !has_option(given, needed))
		die_of_usage("--%s needs --%s: %s", known[option].name, known[needed].name,
					 known[needed].help);
}

void
option_excludes(const options *given, option_id option, option_id excluded)
{
	if (has_option(given, option) && has_option(given, excluded))
		die_of_usage("give --%s or --%s, not both", known[option].name, known[excluded].name);
}

const char *
shell_word(const char *word)
{
	static const char plain[] =
		"abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-./,:=@+";
	text quoted = {0};

	if (word[0] != 0 && word[strspn(word, plain)] == 0)
		return word;
	text_append_string(&quoted, "'");
	for (; *word != 0; word++)
		text_append_string(&quoted, *word == '\'' ? "'\\''" : (char[]){*word, 0});
	text_append_string(&quoted, "'");
	return quoted.data;
}

static void
append_option(text *line, int option, const char *value)
{
	/* A filter may hold a password, and the hint may be logged.  A pipe's name is good once. */
	bool is_left_out = option == OPT_WRAP || option == OPT_UNWRAP ||
					   strncmp(value, "/dev/fd/", strlen("/dev/fd/")) == 0;

	text_append_string(line, known[option].letter != 0 ? format_text(" -%c", known[option].letter)
													   : format_text(" --%s", known[option].name));
	if (known[option].argument != NULL)
		text_append_format(line, " %s", is_left_out ? "..." : shell_word(value));
}

const char *
command_line(const options *given, const char *command_name, uint64_t chosen)
{
	text line = {0};

	text_append_format(&line, "ue %s %s", command_name,
					   given->operand != NULL ? shell_word(given->operand) : "NAME");
	for (int i = 0; i < N_OPTIONS; i++)
		for (size_t n = 0; (chosen & TAKES(i)) != 0 && n < given->every[i].count; n++)
			append_option(&line, i, given->every[i].at[n]);
	return line.data;
}
