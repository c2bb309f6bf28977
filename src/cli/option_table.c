#include "option_table.h"

const option_facts known_options[N_OPTIONS] = {
	[OPT_KEY] = {"key", 'k', "FILE",
				 "the key file; repeat -k to read an archive too (default: "
				 "$UE_KEY_FILE, or the keys in $UE_KEY)"},
	[OPT_TENANTS] = {"tenants", 0, "DIR",
					 "a folder with a key file NAME.key for each tenant, in place of NAME and -k; "
					 "repeat --tenants to read a folder of archives too"},
	[OPT_TENANT_COLUMN] = {"tenant-column", 0, "COLUMN",
						   "with --tenants, the column that holds the name of each row's tenant"},
	[OPT_WRAP] = {"wrap", 0, "COMMAND",
				  "a shell command that encrypts key files (default: $UE_WRAP)"},
	[OPT_UNWRAP] = {"unwrap", 0, "COMMAND",
					"a shell command that decrypts key files (default: $UE_UNWRAP)"},
	[OPT_PUBLIC_KEY] = {"public-key", 'p', "FILE",
						"a public key or a writer's key from \"ue pubkey\", in place of -k"},
	[OPT_TOKEN] = {"token", 't', "FILE", "a token from \"ue token\""},
	[OPT_OUTPUT] = {"output", 'o', "FILE",
					"write to this file, which must not be a key file (default: "
					"standard output)"},
	[OPT_TABLE] = {"table", 0, "TABLE", "the table, with its partitions and children"},
	[OPT_COLUMN] = {"column", 0, "COLUMN",
					"a column of the table; repeat --column to swap several columns at "
					"once"},
	[OPT_TYPE] = {"type", 0, "TYPE",
				  "the plain column's type (default: text); with several columns, "
				  "write COLUMN=TYPE"},
	[OPT_SUITE] =
		{"suite", 0, "SUITE",
		 "the new key's suite: ue128-aes, ue192-aes, ue256-aes, the "
		 "same with -shake, ue128-module or ue192-module (default: the last key's suite)"},
	[OPT_SEARCHABLE] = {"search", 0, NULL,
						"let values have search tags, under this key and all later keys"},
	[OPT_NEW_TAGS] = {"new-tags", 0, NULL,
					  "change every search tag along with the key; use this after a leak"},
	[OPT_AUTHENTICATE] =
		{"authenticate", 0, NULL,
		 "give each value a MAC, under this key and all later keys, so that no one can "
		 "forge a value with the public key"},
	[OPT_WRITER] = {"writer", 0, NULL,
					"write the writer's key, which is a secret; an authenticated keyring encrypts "
					"only with that key"},
	[OPT_STAGED] = {"staged", 0, NULL,
					"mark the new key as being for readers only, until \"ue rotate\" or \"ue "
					"publish\" removes the mark"},
	[OPT_FROM] = {"from", 0, "EPOCH",
				  "the old key's epoch (default: the epoch before the newest, or with "
				  "--to the newest)"},
	[OPT_TO] = {"to", 0, "FILE",
				"lead to someone else's public key; the token gives that person "
				"your old key"},
	[OPT_EXPECT] = {"expect", 0, "KEY_ID",
					"the id of that public key, as its owner told it to you"},
	[OPT_CONTEXT] = {"context", 0, "TEXT", "the context of every value, such as people.ssn"},
	[OPT_ENVELOPE] = {"envelope", 0, NULL,
					  "make envelopes, which suit long values and are weaker after a leak"},
	[OPT_LABEL] = {"search", 0, "LABEL",
				   "give each value a search tag with this label, such as "
				   "users.email:casefold; with several columns, write COLUMN=LABEL"},
	[OPT_LINES] = {"lines", 0, NULL,
				   "write one line for each input line, and an empty line for NULL; "
				   "use this for the rows of a query"},
	[OPT_CSV] = {"csv", 0, "COLUMN,...", "read CSV with a header, and change these columns"},
	[OPT_CONTEXT_COLUMN] = {"context-column", 0, "COLUMN",
							"take each row's context from this column"},
	[OPT_DELIMITER] = {"delimiter", 0, "CHAR",
					   "the CSV delimiter, or \"tab\" (default: the comma, semicolon or "
					   "tab in the header)"},
	[OPT_ENCODING] = {"encoding", 0, "NAME",
					  "the CSV file's encoding, such as windows-1252 (default: UTF-8 or "
					  "UTF-16)"},
	[OPT_SKIP] = {"skip", 0, "LINES", "the number of lines above the CSV header"},
	[OPT_NULL] = {"null", 0, "TEXT",
				  "the unquoted CSV cell that stands for NULL (default: an empty "
				  "cell)"},
	[OPT_RAGGED] = {"ragged", 0, NULL,
					"fill short CSV rows with NULLs, and drop empty extra cells"},
	[OPT_LONG_ROWS] = {"long-rows", 0, NULL,
					   "accept a CSV cell of several lines that is longer than 8 MiB"},
	[OPT_QUOTE_FORMULAS] = {"quote-formulas", 0, NULL,
							"put an apostrophe before CSV cells that a spreadsheet would run as "
							"formulas"},
	[OPT_DATABASE] = {"dbname", 'd', "DB",
					  "a database's name or connection string; repeat -d for several "
					  "databases (default: the PG* variables)"},
	[OPT_JOBS] = {"jobs", 'j', "JOBS", "the number of connections to each database (default: 1)"},
	[OPT_BATCH_SIZE] = {"batch-size", 0, "ROWS", "the most rows in one transaction (default: 500)"},
	[OPT_MAX_RATE] = {"max-rate", 0, "ROWS", "the most rows a second in each database"},
	[OPT_NEW] = {"new", 0, NULL, "always add a key, and rotate to that key; use this after a leak"},
	[OPT_RESUME] = {"resume", 0, NULL, "never add a key: rotate to the file's newest key"},
	[OPT_IF_OLDER_THAN] = {"if-older-than", 0, "AGE",
						   "add a key only if the current key is this old, as in 90d, 12h or 30s; "
						   "finish an unfinished rotation in any case"},
	[OPT_BACKUP] = {"backup", 0, "COMMAND",
					"a shell command that backs the key file up; nothing is published or rotated "
					"until it has succeeded"},
	[OPT_FINISH] = {"finish", 0, NULL,
					"bring the copies up to date, check every row, and swap the copies "
					"in"},
	[OPT_ABANDON] = {"abandon", 0, NULL, "drop the copies, and leave the columns as they were"},
	[OPT_DRY_RUN] = {"dry-run", 0, NULL, "show the plan, and change nothing"},
	[OPT_ARCHIVE] = {"archive", 0, "FILE",
					 "afterwards check that every value decrypts, and move the old keys "
					 "to this file; with --tenants, to a file for each tenant in this folder"},
	[OPT_MAX_AGE] = {"max-age", 0, "AGE",
					 "fail if a current key is older than this, as in 90d, or if a value may be "
					 "under an earlier key"},
	[OPT_QUIET] = {"quiet", 0, NULL, "show no message unless the command fails"},
	[OPT_JSON] = {"json", 0, NULL, "write JSON to standard output"},
	[OPT_HELP] = {"help", 'h', NULL, "show this help"},
};
