/* The ue command: its table of commands, and its start. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "commands/commands.h"
#include "io/descriptor.h"
#include "io/json.h"
#include "io/output.h"
#include "io/quiet.h"
#include "keys/wrap.h"

static const struct
{
	const command *command;
	const char *heading; /* if it starts a group */
} commands[] = {
	{&keygen_command, "Keys"},
	{&next_command, NULL},
	{&publish_command, NULL},
	{&pubkey_command, NULL},
	{&inspect_command, NULL},
	{&encrypt_command, "Values, without a database"},
	{&decrypt_command, NULL},
	{&tag_command, NULL},
	{&token_command, NULL},
	{&update_command, NULL},
	{&encrypt_column_command, "Existing columns"},
	{&decrypt_column_command, NULL},
	{&rotate_command, "Rotation"},
	{&reencrypt_command, NULL},
	{&status_command, NULL},
	{&verify_command, NULL},
	{&retire_command, NULL},
};

#define N_COMMANDS (sizeof commands / sizeof commands[0])

static const char *
overview(void)
{
	text lines = {0};

	text_append_string(&lines, "ue encrypts PostgreSQL columns and rotates their keys. The keys "
							   "stay here.\n\nUsage: ue COMMAND [OPTION]...\n");
	for (size_t i = 0; i < N_COMMANDS; i++)
	{
		if (commands[i].heading != NULL)
			text_append_format(&lines, "\n%s:\n", commands[i].heading);
		text_append_format(&lines, "  %-15s %s\n", commands[i].command->name,
						   commands[i].command->summary);
	}
	text_append_string(&lines,
					   "\n\"ue COMMAND --help\" lists a command's options. \"man ue\" defines the "
					   "terms.\n\"ue --version\" shows the version.\n"
					   "Exit status: 0 done, 1 failed or incomplete, 2 wrong usage.");
	return lines.data;
}

static int
wind_up(int status)
{
	bool is_written = output_finish(status == EXIT_SUCCESS);

	is_written = summary_end(is_written && status == EXIT_SUCCESS) && is_written;
	quiet_end(is_written && status == EXIT_SUCCESS);
	memory_free_all();
	return is_written ? status : EXIT_INCOMPLETE;
}

static void
prepare_process(int argc, char **argv)
{
	const char *kernel = getenv("UE_KERNEL");

	if (!occupy_standard_descriptors())
		leave(EXIT_INCOMPLETE);
	/* A core dump would hold the keys.  A closed pipe or a size limit is an error to report. */
	(void) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
	(void) signal(SIGPIPE, SIG_IGN);
	(void) signal(SIGXFSZ, SIG_IGN);
	for (int i = 1; i < argc; i++)
		if (strstr(argv[i], SECRET_KEY_PREFIX) != NULL ||
			strstr(argv[i], WRITER_KEY_PREFIX) != NULL)
			die_of_usage(
				"there is a secret key on the command line, where other users can see it\nhint: "
				"give its file with -k FILE, or the key in UE_KEY; and consider rotating it");
	if (kernel != NULL && kernel[0] != 0)
		check(ue_kernel_select(kernel), "UE_KERNEL");
}

static int
dispatch(int argc, char **argv)
{
	if (strcmp(argv[0], "--version") == 0 || strcmp(argv[0], "-V") == 0)
	{
		report("ue %s (kernel %s)\n", ue_version(), ue_kernel_name());
		return EXIT_SUCCESS;
	}

	bool wants_help = strcmp(argv[0], "help") == 0 || strcmp(argv[0], "--help") == 0 ||
					  strcmp(argv[0], "-h") == 0;

	if (wants_help && argc == 1)
	{
		report("%s\n", overview());
		return EXIT_SUCCESS;
	}

	char *asking_for_help[] = {argv[1], "--help", NULL};

	if (wants_help)
	{
		argc = 2;
		argv = asking_for_help;
	}
	for (size_t i = 0; i < N_COMMANDS; i++)
	{
		const command *c = commands[i].command;

		if (strcmp(argv[0], c->name) == 0)
		{
			options given = options_parse(c, argc, argv);

			if (has_option(&given, OPT_QUIET))
				quiet_begin();
			if (has_option(&given, OPT_JSON) && c->summary_fields != NULL)
				summary_begin(c->summary_fields,
							  has_option(&given, OPT_TENANTS) ? "tenants[]" : NULL);
			return c->run(&given);
		}
	}
	die_of_usage("unknown command \"%s\"\nhint: \"ue --help\" lists the commands", argv[0]);
}

int
main(int argc, char **argv)
{
	before_leaving = wind_up;
	prepare_process(argc, argv);
	if (argc < 2)
		note("%s", overview());
	leave(argc < 2 ? EXIT_USAGE : dispatch(argc - 1, argv + 1));
}
