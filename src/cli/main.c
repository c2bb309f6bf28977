/* The ue command: its table of commands, its start and its end. */
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>

#include "commands/commands.h"
#include "keys/keyfile.h"
#include "io/output.h"

#define CSV_OPTIONS                                                                                \
	(TAKES(OPT_CONTEXT) | TAKES(OPT_CSV) | TAKES(OPT_CONTEXT_COLUMN) | TAKES(OPT_DELIMITER) |      \
	 TAKES(OPT_ENCODING) | TAKES(OPT_SKIP) | TAKES(OPT_RAGGED) | TAKES(OPT_QUOTE_FORMULAS))

static const command commands[] = {
	{
		"keygen",
		run_keygen,
		TAKES(OPT_KEY) | TAKES(OPT_SUITE),
		NO_OPERAND,
		"-k FILE [--suite SUITE]",
		"Make a new keyring",
		"It never overwrites a file. Back the file up: nothing else opens the data.",
		"ue keygen -k pii.key",
	},
	{
		"next",
		run_next,
		TAKES(OPT_KEY) | TAKES(OPT_SUITE),
		NO_OPERAND,
		"-k FILE [--suite SUITE]",
		"Add the next epoch to the key file",
		"Hand the file to all readers, and then \"ue rotate\" moves the data to that epoch.",
		"ue next -k pii.key --suite ue256-aes",
	},
	{
		"pubkey",
		run_pubkey,
		TAKES(OPT_KEY) | TAKES(OPT_OUTPUT),
		NO_OPERAND,
		"-k FILE [-o OUT]",
		"Write the newest epoch's public key",
		"It encrypts, and cannot decrypt.",
		"ue pubkey -k pii.key -o pii.pub",
	},
	{
		"token",
		run_token,
		TAKES(OPT_KEY) | TAKES(OPT_OUTPUT) | TAKES(OPT_FROM) | TAKES(OPT_TO) | TAKES(OPT_EXPECT),
		NO_OPERAND,
		"-k FILE [--from EPOCH] [--to PUBLIC_KEY_FILE --expect KEY_ID] [-o OUT]",
		"Write a token to the newest epoch, or to someone's public key",
		"Delete it after use: with the new key it opens old copies too.",
		"ue token -k pii.key -o rotation.token",
	},
	{
		"encrypt",
		run_encrypt,
		TAKES(OPT_KEY) | TAKES(OPT_PUBLIC_KEY) | TAKES(OPT_ENVELOPE) | CSV_OPTIONS,
		NO_OPERAND,
		"(-k FILE | -p PUBLIC_KEY_FILE) [--context TEXT] [--envelope] [--csv COLUMN,...]",
		"Encrypt standard input, or columns of it",
		"Without --csv, all of the input is one value, a final line break included.",
		"ue encrypt -p pii.pub --csv ssn,notes --context-column id < people.csv",
	},
	{
		"decrypt",
		run_decrypt,
		TAKES(OPT_KEY) | CSV_OPTIONS,
		NO_OPERAND,
		"-k FILE [--context TEXT] [--csv COLUMN,...]",
		"Decrypt standard input, or columns of it",
		"One ciphertext gives its exact bytes. Several, one a line, give a line each.",
		"psql -Atc 'SELECT ssn FROM people WHERE id = 7' | ue decrypt -k pii.key --context 7",
	},
	{
		"update",
		run_update,
		TAKES(OPT_TOKEN),
		NO_OPERAND,
		"-t TOKEN_FILE",
		"Apply a token to ciphertexts, one a line",
		"It needs no key and no database. Empty lines and \\N stand for NULL, and stay.",
		"ue update -t rotation.token < old.txt > new.txt",
	},
	{
		"inspect",
		run_inspect,
		TAKES(OPT_JSON),
		OPTIONAL_FILE,
		"[FILE] [--json]",
		"Show the public facts of keys, a token or ciphertexts",
		"It checks them as far as that needs no key, and shows no secret.",
		"ue inspect pii.pub",
	},
	{
		"publish",
		run_publish,
		TAKES(OPT_KEY) | TAKES(OPT_PUBLIC_KEY) | TAKES(OPT_DATABASE),
		REQUIRED_NAME,
		"NAME (-k FILE | -p PUBLIC_KEY_FILE) [-d DB]...",
		"Make a public key the name's current key",
		"Writers get it from ue_current_key(NAME).",
		"ue publish pii -k pii.key -d app",
	},
	{
		"rotate",
		run_rotate,
		TAKES(OPT_KEY) | TAKES(OPT_DATABASE) | TAKES(OPT_JOBS) | TAKES(OPT_SUITE) |
			TAKES(OPT_DRY_RUN) | TAKES(OPT_RESUME) | TAKES(OPT_BATCH_SIZE) | TAKES(OPT_MAX_RATE),
		REQUIRED_NAME,
		"NAME -k FILE [-d DB]... [-j JOBS] [--suite SUITE] [--dry-run]",
		"Rotate live databases to a new key",
		"It takes the file's newest epoch if that is unpublished or its rotation is "
		"unfinished,\nand otherwise adds one. After any failure, run it again.",
		"ue rotate pii -k pii.key -d app -j 2",
	},
	{
		"status",
		run_status,
		TAKES(OPT_DATABASE) | TAKES(OPT_JSON),
		NO_OPERAND,
		"[-d DB]... [--json]",
		"Count the values in each column, by key",
		"It also shows how many rotations they have left, and whether the column is fenced.",
		"ue status -d app",
	},
	{
		"verify",
		run_verify,
		TAKES(OPT_KEY) | TAKES(OPT_DATABASE),
		NO_OPERAND,
		"-k FILE [-d DB]...",
		"Check that every value of the keyring decrypts",
		"It lists the rows that fail, and no plaintext. Keep that list from untrusted writers.",
		"ue verify -k pii.key -d app",
	},
	{
		"retire",
		run_retire,
		TAKES(OPT_KEY) | TAKES(OPT_DATABASE) | TAKES(OPT_ARCHIVE),
		REQUIRED_NAME,
		"NAME -k FILE [-d DB]... [--archive FILE]",
		"Prove that the earlier keys are unused, and fence them out",
		"It never destroys a key. Backups still need the old ones.",
		"ue retire pii -k pii.key -d app --archive pii-old.key",
	},
};

#define N_COMMANDS (sizeof commands / sizeof commands[0])

static void
show_overview(FILE *stream)
{
	(void) fputs("ue encrypts PostgreSQL columns and rotates their keys. The keys stay "
				 "here.\n\nUsage: ue COMMAND [OPTION]...\n\nCommands:\n",
				 stream);
	for (size_t i = 0; i < N_COMMANDS; i++)
		(void) fprintf(stream, "  %-8s %s\n", commands[i].name, commands[i].summary);
	(void) fputs("\nSee \"ue COMMAND --help\", \"ue --version\" and \"man ue\".\nExit status: 0 "
				 "done, 1 failed or incomplete, 2 wrong usage.\n",
				 stream);
}

void
leave(int status)
{
	if (!output_finish(status == EXIT_SUCCESS))
		status = EXIT_INCOMPLETE;
	memory_free_all();
	exit(status);
}

static void
prepare_process(int argc, char **argv)
{
	const char *kernel = getenv("UE_KERNEL");

	(void) setvbuf(stderr, NULL, _IOLBF, 0);
	/* A core dump would hold the keys.  A closed pipe or a size limit is an error to report. */
	(void) setrlimit(RLIMIT_CORE, &(struct rlimit){0, 0});
	(void) signal(SIGPIPE, SIG_IGN);
	(void) signal(SIGXFSZ, SIG_IGN);
	for (int i = 1; i < argc; i++)
		if (strstr(argv[i], SECRET_KEY_PREFIX) != NULL)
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
		printf("ue %s (kernel %s)\n", ue_version(), ue_kernel_name());
		return EXIT_SUCCESS;
	}

	bool wants_help = strcmp(argv[0], "help") == 0 || strcmp(argv[0], "--help") == 0 ||
					  strcmp(argv[0], "-h") == 0;

	if (wants_help && argc == 1)
	{
		show_overview(stdout);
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
		if (strcmp(argv[0], commands[i].name) == 0)
		{
			options given = options_parse(&commands[i], argc, argv);

			return commands[i].run(&given);
		}
	}
	die_of_usage("unknown command \"%s\"\nhint: \"ue --help\" lists the commands", argv[0]);
}

int
main(int argc, char **argv)
{
	prepare_process(argc, argv);
	if (argc < 2)
		show_overview(stderr);
	leave(argc < 2 ? EXIT_USAGE : dispatch(argc - 1, argv + 1));
}
