#include <getopt.h>
#include <stdlib.h>
#include <string.h>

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
	[OPT_DATABASE] = {"dbname", 'd', "DB",
					  "a libpq connection string; repeat it for several databases"},
	[OPT_JOBS] = {"jobs", 'j', "JOBS", "connections that sweep each database (default: 1)"},
	[OPT_BATCH_SIZE] = {"batch-size", 0, "ROWS", "rows in a transaction (default: 500)"},
	[OPT_MAX_RATE] = {"max-rate", 0, "ROWS", "rows a second in each database, at most"},
	[OPT_RESUME] = {"resume", 0, NULL, "rotate to the file's newest epoch, and never add one"},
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
	printf("Usage: ue %s %s\n\n%s.\n%s\n\nOptions:\n", c->name, c->synopsis, c->summary,
		   c->details);
	for (int i = 0; i < N_OPTIONS; i++)
		if (takes(c, i))
			printf("  %3s %-24s %s\n",
				   known[i].letter != 0 ? format_text("-%c,", known[i].letter) : "",
				   format_text("--%s %s", known[i].name,
							   known[i].argument != NULL ? known[i].argument : ""),
				   known[i].help);
	printf("\nExample:\n  %s\n", c->example);
	leave(EXIT_SUCCESS);
}

static _Noreturn void
refuse(const command *c, const char *problem)
{
	die_of_usage("%s\nusage: ue %s %s\nhint: see \"ue %s --help\"", problem, c->name, c->synopsis,
				 c->name);
}

static void
record(options *given, const command *c, int option)
{
	if (option == OPT_HELP)
		show_help(c);
	if (option == OPT_DATABASE)
		*ARRAY_ADD(given->databases, given->n_databases) = optarg;
	/* Were the last --csv to win, the first one's columns would pass as plaintext. */
	else if (given->value[option] != NULL)
		refuse(c, format_text("--%s is given twice", known[option].name));
	given->value[option] = optarg != NULL ? optarg : "";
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

options
options_parse(const command *c, int argc, char **argv)
{
	struct option longs[N_OPTIONS + 1] = {0};
	char letters[2 * N_OPTIONS + 2] = ":";
	options given = {0};
	int code;

	for (int i = 0; i < N_OPTIONS; i++)
	{
		longs[i] = (struct option){known[i].name,
								   known[i].argument != NULL ? required_argument : no_argument,
								   NULL, LONG_OPTION + i};
		if (known[i].letter != 0)
			letters[strlen(letters)] = known[i].letter;
		if (known[i].letter != 0 && known[i].argument != NULL)
			letters[strlen(letters)] = ':';
	}
	while ((code = getopt_long(argc, argv, letters, longs, NULL)) != -1)
	{
		if (code == ':')
			refuse(c, format_text("%s needs an argument", rejected_option(argv)));
		if (id_of(code) < 0)
			refuse(c, format_text("unknown option %s", rejected_option(argv)));
		if (!takes(c, id_of(code)))
			refuse(c, format_text("\"ue %s\" takes no --%s", c->name, known[id_of(code)].name));
		record(&given, c, id_of(code));
	}
	if (optind < argc && c->operand != NO_OPERAND)
		given.operand = argv[optind++];
	if (optind < argc)
		refuse(c, "too many arguments");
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
