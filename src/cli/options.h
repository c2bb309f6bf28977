/* The command line. */
#ifndef UE_CLI_OPTIONS_H
#define UE_CLI_OPTIONS_H

#include "io/memory.h"

typedef enum option_id
{
	OPT_KEY,
	OPT_TENANTS,
	OPT_TENANT_COLUMN,
	OPT_WRAP,
	OPT_UNWRAP,
	OPT_PUBLIC_KEY,
	OPT_TOKEN,
	OPT_OUTPUT,
	OPT_TABLE,
	OPT_COLUMN,
	OPT_TYPE,
	OPT_SUITE,
	OPT_SEARCHABLE,
	OPT_NEW_TAGS,
	OPT_AUTHENTICATE,
	OPT_WRITER,
	OPT_STAGED,
	OPT_FROM,
	OPT_TO,
	OPT_EXPECT,
	OPT_CONTEXT,
	OPT_ENVELOPE,
	OPT_LABEL,
	OPT_LINES,
	OPT_CSV,
	OPT_CONTEXT_COLUMN,
	OPT_DELIMITER,
	OPT_ENCODING,
	OPT_SKIP,
	OPT_NULL,
	OPT_RAGGED,
	OPT_LONG_ROWS,
	OPT_QUOTE_FORMULAS,
	OPT_DATABASE,
	OPT_JOBS,
	OPT_BATCH_SIZE,
	OPT_MAX_RATE,
	OPT_NEW,
	OPT_RESUME,
	OPT_IF_OLDER_THAN,
	OPT_BACKUP,
	OPT_FINISH,
	OPT_ABANDON,
	OPT_DRY_RUN,
	OPT_ARCHIVE,
	OPT_MAX_AGE,
	OPT_QUIET,
	OPT_JSON,
	OPT_HELP,
	N_OPTIONS
} option_id;

#define TAKES(option) ((uint64_t) 1 << (option))
/* --column may be repeated, and then so may the options that take COLUMN=VALUE. */
#define TAKES_SEVERAL_COLUMNS TAKES(N_OPTIONS)
#define TAKES_KEY (TAKES(OPT_KEY) | TAKES(OPT_WRAP) | TAKES(OPT_UNWRAP))

typedef struct option_list
{
	const char **at;
	size_t count;
} option_list;

typedef struct options
{
	/* NULL if it was not given, and "" for a switch that was. */
	const char *value[N_OPTIONS];
	const struct command *command;
	const char *operand;
	/* Each value, for the few options that may be repeated. */
	option_list every[N_OPTIONS];
} options;

typedef struct command
{
	const char *name;
	int (*run)(const options *given);
	uint64_t takes;

	enum
	{
		NO_OPERAND,
		OPTIONAL_FILE,
		REQUIRED_NAME /* unless --tenants is given */
	} operand;

	const char *synopsis;
	const char *summary;
	const char *details; /* a line for each paragraph */
	/* Where an option means something else to this command than known_options says. */
	const char *option_help[N_OPTIONS];
	const char *example;
	const char *const *summary_fields; /* for --json, as summary_begin() takes them */
} command;

static inline bool
command_takes(const command *c, option_id option)
{
	return option == OPT_HELP || (c->takes & TAKES(option)) != 0;
}

/* argv[0] is the command's name.  It answers --help by itself. */
options options_parse(const command *c, int argc, char **argv);

static inline bool
has_option(const options *given, option_id option)
{
	return given->value[option] != NULL;
}

uint32_t option_number(const options *given, option_id option, uint32_t least, uint32_t most,
					   uint32_t otherwise);
/* In seconds, from such as "90d"; or -1 if the option was not given. */
int64_t option_duration(const options *given, option_id option);
/* --suite, and the flag of --authenticate. */
ue_suite option_suite(const options *given);
/* --context, or the empty one. */
ue_bytes option_context(const options *given);
/* With one --column, COLUMN=VALUE and VALUE mean the same.  NULL if the option was not given. */
const char *option_for_lone_column(const options *given, option_id option);
/* A variable's value; NULL if it is unset or empty. */
const char *environment(const char *variable);
void option_required(const options *given, option_id option);
/* Each dies of wrong usage if the two do not go together as said. */
void option_needs(const options *given, option_id option, option_id needed);
void option_excludes(const options *given, option_id option, option_id excluded);

/* For hints: "ue COMMAND NAME", or with --tenants, and the chosen options that were given. */
const char *command_line(const options *given, const char *command_name, uint64_t chosen);
const char *shell_word(const char *word);

#endif
