/* The command line. */
#ifndef UE_CLI_OPTIONS_H
#define UE_CLI_OPTIONS_H

#include "io/memory.h"

typedef enum option_id
{
	OPT_KEY,
	OPT_PUBLIC_KEY,
	OPT_TOKEN,
	OPT_OUTPUT,
	OPT_SUITE,
	OPT_FROM,
	OPT_TO,
	OPT_EXPECT,
	OPT_CONTEXT,
	OPT_ENVELOPE,
	OPT_CSV,
	OPT_CONTEXT_COLUMN,
	OPT_DELIMITER,
	OPT_ENCODING,
	OPT_SKIP,
	OPT_RAGGED,
	OPT_QUOTE_FORMULAS,
	OPT_DATABASE,
	OPT_JOBS,
	OPT_BATCH_SIZE,
	OPT_MAX_RATE,
	OPT_RESUME,
	OPT_DRY_RUN,
	OPT_ARCHIVE,
	OPT_JSON,
	OPT_HELP,
	N_OPTIONS
} option_id;

#define TAKES(option) (1U << (option))

typedef struct options
{
	/* NULL if it was not given, and "" for a switch that was. */
	const char *value[N_OPTIONS];
	const char *operand;
	const char **databases;
	size_t n_databases;
} options;

typedef struct command
{
	const char *name;
	int (*run)(const options *given);
	unsigned takes;

	enum
	{
		NO_OPERAND,
		OPTIONAL_FILE,
		REQUIRED_NAME
	} operand;

	const char *synopsis;
	const char *summary;
	const char *details;
	const char *example;
} command;

/* argv[0] is the command's name.  It answers --help by itself. */
options options_parse(const command *c, int argc, char **argv);

static inline bool
has_option(const options *given, option_id option)
{
	return given->value[option] != NULL;
}

uint32_t option_number(const options *given, option_id option, uint32_t least, uint32_t most,
					   uint32_t otherwise);
ue_suite option_suite(const options *given);
/* Each dies of wrong usage if the two do not go together as said. */
void option_needs(const options *given, option_id option, option_id needed);
void option_excludes(const options *given, option_id option, option_id excluded);

#endif
