#include <getopt.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "help.h"
#include "io/encoding.h"
#include "io/meter.h"
#include "io/output.h"
#include "option_table.h"

/* getopt_long() returns this plus the option's id for a long option. */
#define LONG_OPTION 256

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
	{
		report("%s", help_for(c));
		leave(EXIT_SUCCESS);
	}
	given->value[option] = optarg != NULL ? optarg : "";
	*ARRAY_ADD(given->every[option].at, given->every[option].count) = given->value[option];
}

static bool
may_repeat(const options *given, int option)
{
	bool has_several_columns =
		(given->command->takes & TAKES_SEVERAL_COLUMNS) != 0 && given->every[OPT_COLUMN].count > 1;

	return option == OPT_DATABASE || option == OPT_KEY || option == OPT_TENANTS ||
		   (option == OPT_LABEL && has_option(given, OPT_CSV)) ||
		   (has_several_columns &&
			(option == OPT_COLUMN || option == OPT_LABEL || option == OPT_TYPE));
}

static int
id_of(int code)
{
	for (int i = 0; i < N_OPTIONS; i++)
		if (code == LONG_OPTION + i || (code != 0 && code == known_options[i].letter))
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
		if (strcmp(option + 1, (char[]){known_options[i].letter, 0}) == 0 ||
			(option[1] == '-' && strcmp(option + 2, known_options[i].name) == 0))
			refuse(c, format_text("\"ue %s\" takes no --%s", c->name, known_options[i].name));
	refuse(c, format_text("unknown option %s", option));
}

/* To psql, -h WORD is a host.  Answering that with help and success would skip the job. */
static bool
names_host(int argc, char **argv)
{
	return optarg != NULL || (optind < argc && argv[optind][0] != '-');
}

/* They were unique in an earlier release, so scripts may use them. */
static const struct
{
	const char *name;
	option_id option;
} abbreviations[] = {
	{"b", OPT_BATCH_SIZE}, {"ba", OPT_BATCH_SIZE}, {"j", OPT_JOBS}, {"t", OPT_TABLE}};

#define N_ABBREVIATIONS (sizeof abbreviations / sizeof abbreviations[0])

options
options_parse(const command *c, int argc, char **argv)
{
	struct option longs[N_ABBREVIATIONS + N_OPTIONS + 1] = {0};
	char letters[2 * N_OPTIONS + 2] = ":";
	options given = {.command = c};
	int taken = 0;
	int code;

	for (size_t i = 0; i < N_ABBREVIATIONS; i++)
		if (command_takes(c, abbreviations[i].option))
			longs[taken++] = (struct option){abbreviations[i].name, required_argument, NULL,
											 LONG_OPTION + (int) abbreviations[i].option};
	/* Only its own, so that another command's new option cannot spoil an abbreviation. */
	for (int i = 0; i < N_OPTIONS; i++)
	{
		if (!command_takes(c, i))
			continue;
		longs[taken++] =
			(struct option){known_options[i].name,
							known_options[i].argument != NULL ? required_argument : no_argument,
							NULL, LONG_OPTION + i};
		if (known_options[i].letter != 0)
			(void) snprintf(letters + strlen(letters), sizeof "h::", "%c%s",
							known_options[i].letter,
							i == OPT_HELP                       ? "::"
							: known_options[i].argument != NULL ? ":"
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
			refuse(c, format_text("--%s is given twice", known_options[i].name));
	if (given.operand == NULL && c->operand == REQUIRED_NAME && !has_option(&given, OPT_TENANTS))
		refuse(c, "the key's NAME is missing");
	if (given.operand != NULL && has_option(&given, OPT_TENANTS))
		refuse(c, "give NAME or --tenants, not both");
	option_needs(&given, OPT_TENANT_COLUMN, OPT_TENANTS);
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
		die_of_usage("--%s needs a whole number from %u to %u", known_options[option].name, least,
					 most);
	return (uint32_t) number;
}

int64_t
option_duration(const options *given, option_id option)
{
	const char *digits = given->value[option];

	if (digits == NULL)
		return -1;

	size_t n_digits = strspn(digits, "0123456789");
	const char *unit = digits + n_digits;
	int64_t seconds = strcmp(unit, "d") == 0   ? SECONDS_IN_DAY
					  : strcmp(unit, "h") == 0 ? SECONDS_IN_HOUR
											   : strcmp(unit, "s") == 0;

	if (n_digits == 0 || n_digits > 9 || seconds == 0)
		die_of_usage("--%s needs a whole number of up to 9 digits, and then d for days, h for "
					 "hours or s for seconds, as in 90d",
					 known_options[option].name);
	return seconds * strtoll(digits, NULL, 10);
}

ue_suite
option_suite(const options *given)
{
	ue_suite suite = UE_SUITE_DEFAULT;

	if (has_option(given, OPT_SUITE) && ue_suite_by_name(&suite, given->value[OPT_SUITE]) != UE_OK)
		die_of_usage("%s", ue_error_message());
	return has_option(given, OPT_AUTHENTICATE) ? suite | UE_SUITE_AUTHENTICATED : suite;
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
option_for_lone_column(const options *given, option_id option)
{
	const char *value = given->value[option];
	const char *column = given->value[OPT_COLUMN];

	if (value == NULL || column == NULL)
		return value;

	size_t start = strcspn(value, "=");
	bool names_column =
		value[start] == '=' && strlen(column) == start && strncasecmp(value, column, start) == 0;

	return names_column ? value + start + 1 : value;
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
		refuse(given->command, format_text("--%s is missing", known_options[option].name));
}

void
option_needs(const options *given, option_id option, option_id needed)
{
	if (has_option(given, option) && !has_option(given, needed))
		die_of_usage("--%s needs --%s: %s", known_options[option].name, known_options[needed].name,
					 known_options[needed].help);
}

void
option_excludes(const options *given, option_id option, option_id excluded)
{
	if (has_option(given, option) && has_option(given, excluded))
		die_of_usage("give --%s or --%s, not both", known_options[option].name,
					 known_options[excluded].name);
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
	/* A command may hold a password, and the hint may be logged.  A pipe's name is good once. */
	bool is_left_out = option == OPT_WRAP || option == OPT_UNWRAP || option == OPT_BACKUP ||
					   strncmp(value, "/dev/fd/", strlen("/dev/fd/")) == 0;

	text_append_string(line, known_options[option].letter != 0
								 ? format_text(" -%c", known_options[option].letter)
								 : format_text(" --%s", known_options[option].name));
	if (known_options[option].argument != NULL)
		text_append_format(line, " %s", is_left_out ? "..." : shell_word(value));
}

const char *
command_line(const options *given, const char *command_name, uint64_t chosen)
{
	text line = {0};

	text_append_format(&line, "ue %s", command_name);
	if (has_option(given, OPT_TENANTS))
		chosen |= TAKES(OPT_TENANTS);
	else
		text_append_format(&line, " %s",
						   given->operand != NULL ? shell_word(given->operand) : "NAME");
	for (int i = 0; i < N_OPTIONS; i++)
		for (size_t n = 0; (chosen & TAKES(i)) != 0 && n < given->every[i].count; n++)
			append_option(&line, i, given->every[i].at[n]);
	return line.data;
}
