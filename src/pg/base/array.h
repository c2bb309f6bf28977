/* Replacing an array's elements, while its shape and its NULLs stay. */
#ifndef UEPG_ARRAY_H
#define UEPG_ARRAY_H

#include "compat.h"

#include "utils/array.h"

typedef struct unpacked_array
{
	ArrayType *original;
	bool *nulls;
	int slots;
	/* The elements that are not NULL, in order. */
	Datum *values;
	int count;
} unpacked_array;

unpacked_array array_unpack(Datum array);
Datum array_repack(const unpacked_array *array);

#endif
