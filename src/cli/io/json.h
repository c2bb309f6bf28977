/* Writing JSON, and the one object in which a command says how it has ended. */
#ifndef UE_CLI_IO_JSON_H
#define UE_CLI_IO_JSON_H

#include "memory.h"

/* NULL and negative numbers become null. */
const char *json_string(const char *string);
const char *json_number(int64_t number);
const char *json_flag(bool flag);

/*
 * The fields end with NULL, and the further one may be NULL.  Each is null until it is set.  One
 * whose name ends in "[]" is a list, which "" sets to empty.  The object also has "ok", and the
 * "warnings" and "errors" that the command has shown.
 */
void summary_begin(const char *const *fields, const char *further_field);
bool summary_is_wanted(void);
/* Both take JSON, and do nothing without such a field.  A list that is null stays so. */
void summary_set(const char *field, const char *value);
void summary_add(const char *field, const char *element);
/* Returns false if it could not be written. */
bool summary_end(bool succeeded);

#endif
