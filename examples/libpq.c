/*
 * Stores each line of its input, looks the line up, and prints what it finds.  Only ciphertexts
 * and tags cross the wire.  Rotate the key while it runs: it follows the key file.
 *
 *   cc libpq.c $(pkg-config --cflags --libs libue libpq) -o example
 *   psql -c 'CREATE TABLE notes (body ue_searchable)'
 *   ue keygen -k notes.key --search && ue publish notes -k notes.key
 *   ./example notes notes.key
 */
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <libpq-fe.h>
#include <ue.h>

#define LABEL "notes.body:casefold"
#define NO_CONTEXT ((ue_bytes){0})

/* What one version of the key file gives.  It takes milliseconds to make, so it is kept. */
typedef struct loaded_keys
{
	struct stat version;
	ue_key_file file;
	ue_encryptor *encryptor;
	ue_decryptor *decryptor;
} loaded_keys;

static loaded_keys keys;
/* It outlasts the versions, so that writing never goes back to an earlier key. */
static ue_writer writer;

static bool
ok(ue_result result)
{
	if (result != UE_OK)
		(void) fprintf(stderr, "libue: %s\n", ue_error_message());
	return result == UE_OK;
}

static ue_bytes
string(const char *text)
{
	return (ue_bytes){text, strlen(text)};
}

static void
forget_keys(void)
{
	ue_encryptor_free(keys.encryptor);
	ue_decryptor_free(keys.decryptor);
	ue_keyset_free(keys.file.keys);
	ue_buffer_free(&keys.file.lone_key);
	keys = (loaded_keys){0};
}

static bool
parse_file(int descriptor, size_t size)
{
	void *content = malloc(size + 1);
	bool is_read = content != NULL && read(descriptor, content, size) == (ssize_t) size;
	bool done = is_read && ok(ue_key_file_parse(&keys.file, (ue_bytes){content, size}));

	if (!is_read || (done && keys.file.keys == NULL))
		(void) fputs("could not read secret keys from the key file\n", stderr);
	if (content != NULL)
		ue_wipe(content, size);
	free(content);
	return done && keys.file.keys != NULL;
}

static bool
prepare_keys(void)
{
	ue_buffer binary = {0};
	ue_public_key *key = NULL;
	bool done = ok(ue_choose_key(&writer, &keys.file)) &&
				ok(ue_writer_key(&binary, ue_keyset_find(keys.file.keys, &writer.key))) &&
				ok(ue_public_key_load(&key, ue_view(binary))) &&
				ok(ue_encryptor_new(&keys.encryptor, key)) &&
				ok(ue_decryptor_new(&keys.decryptor, keys.file.keys));

	ue_public_key_free(key);
	ue_buffer_free(&binary);
	return done;
}

static bool
is_same_version(const struct stat *a, const struct stat *b)
{
	return a->st_ino == b->st_ino && a->st_size == b->st_size &&
		   a->st_ctim.tv_sec == b->st_ctim.tv_sec && a->st_ctim.tv_nsec == b->st_ctim.tv_nsec;
}

/* Call it before each use of the keys. */
static bool
follow_file(const char *path)
{
	struct stat now;
	int descriptor = open(path, O_RDONLY | O_CLOEXEC);
	bool done = descriptor >= 0 && fstat(descriptor, &now) == 0;

	if (!done)
		perror("the key file");
	else if (!is_same_version(&now, &keys.version))
	{
		forget_keys();
		done = parse_file(descriptor, (size_t) now.st_size) && prepare_keys();
		if (done)
			keys.version = now;
	}
	if (descriptor >= 0)
		(void) close(descriptor);
	return done;
}

static bool
insert_note(PGconn *db, const char *path, const char *body)
{
	ue_buffer sealed;

	if (!follow_file(path) ||
		!ok(ue_encrypt_searchable(&sealed, keys.encryptor, keys.file.keys, string(LABEL),
								  string(body), NO_CONTEXT, UE_MODE_FULL)))
		return false;

	const char *value = (const char *) sealed.data;
	const int size = (int) sealed.size;
	const int is_binary = 1;
	PGresult *result =
		PQexecParams(db, "INSERT INTO notes VALUES ($1)", 1, NULL, &value, &size, &is_binary, 0);
	bool done = PQresultStatus(result) == PGRES_COMMAND_OK;

	PQclear(result);
	ue_buffer_free(&sealed);
	return done;
}

static bool
print_note(const PGresult *result, int row)
{
	ue_bytes sealed = {PQgetvalue(result, row, 0), (size_t) PQgetlength(result, row, 0)};
	ue_buffer body;
	bool done = ok(ue_decrypt(&body, keys.decryptor, sealed, NO_CONTEXT)) &&
				puts((const char *) body.data) != EOF;

	ue_buffer_free(&body);
	return done;
}

static bool
find_notes(PGconn *db, const char *name, const char *path, const char *body)
{
	ue_bytes term = string(body);
	ue_buffer lookup[3];

	if (!follow_file(path) ||
		!ok(ue_lookup_arguments(lookup, keys.file.keys, string(LABEL), &term, 1)))
		return false;

	const char *values[] = {name, (const char *) lookup[0].data, (const char *) lookup[1].data,
							(const char *) lookup[2].data};
	PGresult *result = PQexecParams(
		db, "SELECT body FROM notes WHERE ue_tag(body) = ANY (ue_lookup($1, $2, $3, $4))", 4, NULL,
		values, NULL, NULL, 1);
	/* A rotation may have begun while the query ran. */
	bool done = PQresultStatus(result) == PGRES_TUPLES_OK && follow_file(path);

	for (int row = 0; done && row < PQntuples(result); row++)
		done = print_note(result, row);
	PQclear(result);
	for (int i = 0; i < 3; i++)
		ue_buffer_free(&lookup[i]);
	return done && fflush(stdout) == 0;
}

int
main(int argc, char **argv)
{
	if (argc != 3)
	{
		(void) fputs("usage: example NAME KEY_FILE\n", stderr);
		return EXIT_FAILURE;
	}

	PGconn *db = PQconnectdb("");
	bool done = PQstatus(db) == CONNECTION_OK;
	char *line = NULL;
	size_t room = 0;

	while (done && getline(&line, &room, stdin) > 0)
	{
		line[strcspn(line, "\n")] = 0;
		done = insert_note(db, argv[2], line) && find_notes(db, argv[1], argv[2], line);
	}
	(void) fputs(PQerrorMessage(db), stderr);
	ue_wipe(line, room);
	free(line);
	forget_keys();
	PQfinish(db);
	return done ? EXIT_SUCCESS : EXIT_FAILURE;
}
