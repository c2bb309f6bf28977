#include "toast.h"

#include "access/detoast.h"
#include "access/heaptoast.h"
#include "access/htup_details.h"
#include "access/relscan.h"
#include "access/table.h"
#include "access/toast_internals.h"
#include "utils/fmgroids.h"
#include "utils/rel.h"

enum
{
	COLUMN_VALUE_ID = 1,
	COLUMN_SEQUENCE,
	COLUMN_DATA
};

static void
seek(toast_reader *reader, const struct varatt_external *pointer)
{
	ScanKeyData condition;

	ScanKeyInit(&condition, COLUMN_VALUE_ID, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(pointer->va_valueid));
	if (reader->scan != NULL && RelationGetRelid(reader->chunks) == pointer->va_toastrelid)
	{
		index_rescan(reader->scan->iscan, &condition, 1, NULL, 0);
		return;
	}
	toast_reader_close(reader);
	reader->chunks = table_open(pointer->va_toastrelid, AccessShareLock);

	int valid =
		toast_open_indexes(reader->chunks, AccessShareLock, &reader->indexes, &reader->n_indexes);

	COPY_TOAST_SNAPSHOT(&reader->snapshot);
	reader->scan = systable_beginscan_ordered(reader->chunks, reader->indexes[valid],
											  &reader->snapshot, 1, &condition);
}

void
toast_reader_close(toast_reader *reader)
{
	if (reader->scan == NULL)
		return;
	systable_endscan_ordered(reader->scan);
	toast_close_indexes(reader->indexes, reader->n_indexes, AccessShareLock);
	table_close(reader->chunks, AccessShareLock);
	reader->scan = NULL;
}

/* Copies the first bytes of an uncompressed value.  Returns whether its chunks were in order. */
static bool
read_bytes(void *out, size_t wanted, toast_reader *reader, const struct varatt_external *pointer)
{
	MemoryContext caller = MemoryContextSwitchTo(reader->memory);
	size_t size = pointer->va_rawsize - VARHDRSZ;
	size_t done = 0;
	HeapTuple tuple;

	seek(reader, pointer);
	for (int32 expected = 0;
		 done < wanted &&
		 (tuple = systable_getnext_ordered(reader->scan, ForwardScanDirection)) != NULL;
		 expected++)
	{
		Datum values[COLUMN_DATA];
		bool nulls[COLUMN_DATA];

		heap_deform_tuple(tuple, RelationGetDescr(reader->chunks), values, nulls);

		const struct varlena *chunk = (struct varlena *) DatumGetPointer(values[COLUMN_DATA - 1]);

		if (nulls[COLUMN_DATA - 1] || DatumGetInt32(values[COLUMN_SEQUENCE - 1]) != expected ||
			VARATT_IS_EXTENDED(chunk) ||
			VARSIZE_ANY_EXHDR(chunk) != Min(size - done, TOAST_MAX_CHUNK_SIZE))
			break;
		memcpy((char *) out + done, VARDATA_ANY(chunk),
			   Min(VARSIZE_ANY_EXHDR(chunk), wanted - done));
		done += VARSIZE_ANY_EXHDR(chunk);
	}
	MemoryContextSwitchTo(caller);
	return done >= wanted;
}

static bool
is_plain_pointer(struct varatt_external *pointer, const struct varlena *stored)
{
	if (!VARATT_IS_EXTERNAL_ONDISK(stored))
		return false;
	VARATT_EXTERNAL_GET_POINTER(*pointer, stored);
	return !VARATT_EXTERNAL_IS_COMPRESSED(*pointer);
}

object_head
toast_read_head(toast_reader *reader, Datum value)
{
	struct varatt_external pointer;
	object_head head = {.size = UE_HEAD_BYTES};

	if (is_plain_pointer(&pointer, (struct varlena *) DatumGetPointer(value)) &&
		read_bytes(head.bytes, head.size, reader, &pointer))
		return head;
	return datum_head(value);
}

struct varlena *
toast_try_fetch(const struct varlena *stored, MemoryContext memory)
{
	struct varatt_external pointer;

	if (!is_plain_pointer(&pointer, stored))
		return VARATT_IS_EXTENDED(stored)
				   ? NULL
				   : memcpy(MemoryContextAlloc(memory, VARSIZE(stored)), stored, VARSIZE(stored));

	struct varlena *value = MemoryContextAlloc(memory, pointer.va_rawsize);
	toast_reader reader = {CurrentMemoryContext};

	SET_VARSIZE(value, pointer.va_rawsize);

	bool whole = read_bytes(VARDATA(value), VARSIZE(value) - VARHDRSZ, &reader, &pointer);

	toast_reader_close(&reader);
	if (whole)
		return value;
	pfree(value);
	return NULL;
}
