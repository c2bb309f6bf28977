/* Between PostgreSQL's datums and libue's bytes. */
#ifndef UEPG_DATUM_H
#define UEPG_DATUM_H

#include "errors.h"

/* The first bytes of an object, which tell valid keys and tokens apart. */
typedef struct object_head
{
	uint8 bytes[UE_HEAD_BYTES];
	size_t size;
} object_head;

static inline ue_bytes
head_bytes(const object_head *head)
{
	return (ue_bytes){head->bytes, head->size};
}

/* Detoasts if need be.  libue takes bytes at any alignment, so a short header costs no copy. */
ue_bytes datum_bytes(Datum datum);
/* These four fetch no more of a toasted value than they need. */
size_t datum_size(Datum datum);
object_head datum_head(Datum datum);
ue_info datum_info(Datum datum, ue_kind kind);
ue_tag_info datum_tag(Datum ciphertext);

/* Where a value lies in TOAST, or 0.  Values at the same place are equal. */
uint64 datum_toast_place(Datum datum);

Datum datum_from_bytes(ue_bytes bytes);
/* These free the buffers, on error too. */
Datum datum_from_buffer(ue_buffer *buffer);
void datums_from_buffers(Datum *datums, ue_buffer *buffers, int count);
char *cstring_from_buffer(ue_buffer *buffer);

/* The OUT parameters of the call. */
Datum result_row(FunctionCallInfo fcinfo, Datum *values, bool *nulls);

/* Wipes the bytes if datum_bytes() had to copy them. */
void wipe_copy(ue_bytes bytes, Datum original);
/* Wipes and frees a datum that is the caller's own. */
void datum_destroy(Datum datum);

#endif
