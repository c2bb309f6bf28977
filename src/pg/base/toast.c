#include "toast.h"

#include "access/detoast.h"
#include "access/genam.h"
#include "access/heaptoast.h"
#include "access/htup_details.h"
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

static bool
read_chunks(char *out, size_t size, SysScanDesc scan, TupleDesc columns)
{
	HeapTuple tuple;

	for (int32 expected = 0; (tuple = systable_getnext_ordered(scan, ForwardScanDirection)) != NULL;
		 expected++)
	{
		Datum values[COLUMN_DATA];
		bool nulls[COLUMN_DATA];

		heap_deform_tuple(tuple, columns, values, nulls);
		if (nulls[COLUMN_DATA - 1] || DatumGetInt32(values[COLUMN_SEQUENCE - 1]) != expected)
			return false;

		const struct varlena *chunk = (struct varlena *) DatumGetPointer(values[COLUMN_DATA - 1]);

		if (VARATT_IS_EXTENDED(chunk) || size == 0 ||
			VARSIZE_ANY_EXHDR(chunk) != Min(size, TOAST_MAX_CHUNK_SIZE))
			return false;
		memcpy(out, VARDATA_ANY(chunk), VARSIZE_ANY_EXHDR(chunk));
		out += VARSIZE_ANY_EXHDR(chunk);
		size -= VARSIZE_ANY_EXHDR(chunk);
	}
	return size == 0;
}

static bool
read_value(struct varlena *out, const struct varatt_external *pointer)
{
	Relation chunks = table_open(pointer->va_toastrelid, AccessShareLock);
	Relation *indexes;
	int n_indexes;
	int valid = toast_open_indexes(chunks, AccessShareLock, &indexes, &n_indexes);
	SnapshotData snapshot;
	ScanKeyData condition;

	COPY_TOAST_SNAPSHOT(&snapshot);
	ScanKeyInit(&condition, COLUMN_VALUE_ID, BTEqualStrategyNumber, F_OIDEQ,
				ObjectIdGetDatum(pointer->va_valueid));

	SysScanDesc scan = systable_beginscan_ordered(chunks, indexes[valid], &snapshot, 1, &condition);
	bool whole = read_chunks(VARDATA(out), VARSIZE(out) - VARHDRSZ, scan, RelationGetDescr(chunks));

	systable_endscan_ordered(scan);
	toast_close_indexes(indexes, n_indexes, AccessShareLock);
	table_close(chunks, AccessShareLock);
	return whole;
}

struct varlena *
toast_try_fetch(const struct varlena *stored, MemoryContext memory)
{
	struct varatt_external pointer;

	if (!VARATT_IS_EXTERNAL_ONDISK(stored))
		return VARATT_IS_EXTENDED(stored)
				   ? NULL
				   : memcpy(MemoryContextAlloc(memory, VARSIZE(stored)), stored, VARSIZE(stored));
	VARATT_EXTERNAL_GET_POINTER(pointer, stored);
	if (VARATT_EXTERNAL_IS_COMPRESSED(pointer))
		return NULL;

	struct varlena *value = MemoryContextAlloc(memory, pointer.va_rawsize);

	SET_VARSIZE(value, pointer.va_rawsize);
	if (read_value(value, &pointer))
		return value;
	pfree(value);
	return NULL;
}
