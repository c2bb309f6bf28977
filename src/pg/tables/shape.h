/* Where in a type, and in a value of it, the ciphertexts lie. */
#ifndef UEPG_SHAPE_H
#define UEPG_SHAPE_H

#include "base/datum.h"

#include "utils/snapshot.h"

/* A domain has the shape of its base type. */
typedef enum shape
{
	SHAPE_NONE,
	SHAPE_SCALAR,
	SHAPE_ARRAY,
	SHAPE_NESTED /* in a composite, a range or an array of such */
} shape;

typedef struct shape_search
{
	Oid ciphertext_type;
	Snapshot snapshot; /* for the fields of composites; NULL for the present */
	/* Whether a field with ciphertexts has been dropped since.  No table's lock prevents that. */
	bool met_dropped_field;
} shape_search;

shape shape_of(Oid type, shape_search *search);

typedef void (*value_visitor)(Datum ciphertext, void *argument);

/* Visits every ciphertext in a datum that is not NULL.  A row type waits for its table's lock. */
void visit_values(Datum datum, Oid type, Oid ciphertext_type, value_visitor visit, void *argument);

#endif
