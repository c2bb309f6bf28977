/*
 * Stores a value and reads it back, while only ciphertext crosses the wire.
 *
 *   cc libpq.c $(pkg-config --cflags --libs libue libpq) -o example
 *   psql -c 'CREATE TABLE notes (id int PRIMARY KEY, body ue_ciphertext)'
 *   UE_KEY=$(cat pii.key) ./example
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <libpq-fe.h>
#include <ue.h>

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

/* A real program keeps the loaded key and the encryptor: they take milliseconds to make. */
static bool
encrypt_note(ue_buffer *ciphertext, const ue_keyset *keys, const char *id, const char *body)
{
	const ue_secret_key *secret;
	ue_buffer binary = {0};
	ue_public_key *key = NULL;
	ue_encryptor *encryptor = NULL;
	bool done = ok(ue_keyset_for_writing(&secret, keys)) && ok(ue_writer_key(&binary, secret)) &&
				ok(ue_public_key_load(&key, ue_view(binary))) &&
				ok(ue_encryptor_new(&encryptor, key)) &&
				ok(ue_encrypt(ciphertext, encryptor, string(body), string(id), UE_MODE_FULL));

	ue_encryptor_free(encryptor);
	ue_public_key_free(key);
	ue_buffer_free(&binary);
	return done;
}

static bool
insert_note(PGconn *db, const ue_keyset *keys, const char *id, const char *body)
{
	ue_buffer ciphertext = {0};

	if (!encrypt_note(&ciphertext, keys, id, body))
		return false;

	const char *values[] = {id, (const char *) ciphertext.data};
	const int sizes[] = {0, (int) ciphertext.size};
	const int is_binary[] = {0, 1};
	PGresult *result =
		PQexecParams(db, "INSERT INTO notes VALUES ($1, $2)", 2, NULL, values, sizes, is_binary, 0);
	bool done = PQresultStatus(result) == PGRES_COMMAND_OK;

	PQclear(result);
	ue_buffer_free(&ciphertext);
	return done;
}

static bool
print_note(PGconn *db, const ue_keyset *keys, const char *id)
{
	PGresult *result =
		PQexecParams(db, "SELECT body FROM notes WHERE id = $1", 1, NULL, &id, NULL, NULL, 1);
	ue_decryptor *decryptor = NULL;
	ue_buffer body = {0};
	bool done =
		PQntuples(result) == 1 && ok(ue_decryptor_new(&decryptor, keys)) &&
		ok(ue_decrypt(&body, decryptor,
					  (ue_bytes){PQgetvalue(result, 0, 0), (size_t) PQgetlength(result, 0, 0)},
					  string(id)));

	if (done)
		puts((const char *) body.data);
	ue_buffer_free(&body);
	ue_decryptor_free(decryptor);
	PQclear(result);
	return done;
}

int
main(void)
{
	const char *key_text = getenv("UE_KEY");
	PGconn *db = PQconnectdb("");
	ue_keyset *keys = NULL;
	bool done = PQstatus(db) == CONNECTION_OK &&
				ok(ue_keyset_parse(&keys, string(key_text != NULL ? key_text : ""))) &&
				insert_note(db, keys, "1", "meet at noon") && print_note(db, keys, "1");

	(void) fputs(PQerrorMessage(db), stderr);
	ue_keyset_free(keys);
	PQfinish(db);
	return done ? EXIT_SUCCESS : EXIT_FAILURE;
}
