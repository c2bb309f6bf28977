/* Decrypting every value of a key file's keyrings. */
#ifndef UE_CLI_DB_VERIFY_H
#define UE_CLI_DB_VERIFY_H

#include "publication.h"

typedef struct verdict
{
	bool all_decrypt; /* every value of the file's keyrings was found, and does */
	bool tags_are_sound;
	const value_counts *counts; /* for each database */
} verdict;

verdict verify_databases(database_list all, const keyfile *file);

#endif
