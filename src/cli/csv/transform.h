/* Copying CSV to standard output, for COPY, with some of its columns transformed. */
#ifndef UE_CLI_CSV_TRANSFORM_H
#define UE_CLI_CSV_TRANSFORM_H

#include "options.h"

#define TAKES_CSV                                                                                  \
	(TAKES(OPT_CSV) | TAKES(OPT_CONTEXT_COLUMN) | TAKES(OPT_DELIMITER) | TAKES(OPT_ENCODING) |     \
	 TAKES(OPT_SKIP) | TAKES(OPT_NULL) | TAKES(OPT_RAGGED) | TAKES(OPT_LONG_ROWS) |                \
	 TAKES(OPT_QUOTE_FORMULAS))

typedef struct cell_transform
{
	/* The result stays valid until the next call.  The label is NULL if the column has none. */
	ue_result (*apply)(ue_bytes *result, ue_bytes cell, ue_bytes context, const char *label,
					   void *argument);
	void *argument;
	ue_bytes context; /* unless there is a context column */
	bool encrypts;
} cell_transform;

/* Dies of wrong usage if one of them comes without --csv. */
void csv_check_options(const options *given);
void csv_transform(const options *given, const cell_transform *transform, int input);

#endif
