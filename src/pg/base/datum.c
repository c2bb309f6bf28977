#include "datum.h"

#include "access/detoast.h"
#include "access/htup_details.h"
#include "funcapi.h"
#include "utils/builtins.h"

ue_bytes
datum_bytes(Datum datum)
{
	struct varlena *value = PG_DETOAST_DATUM_PACKED(datum);

	return (ue_bytes){VARDATA_ANY(value), VARSIZE_ANY_EXHDR(value)};
}

void
wipe_copy(ue_bytes bytes, Datum original)
{
	if (bytes.data == VARDATA_ANY(DatumGetPointer(original)))
		return;
	ue_wipe((void *) bytes.data, bytes.size);
}

void
datum_destroy(Datum datum)
{
	ue_wipe(DatumGetPointer(datum), VARSIZE_ANY(DatumGetPointer(datum)));
	pfree(DatumGetPointer(datum));
}

size_t
datum_size(Datum datum)
{
	return toast_raw_datum_size(datum) - VARHDRSZ;
}

/* Returns how many bytes there were. */
static size_t
copy_start(uint8 *out, size_t wanted, Datum datum)
{
	struct varlena *value = (struct varlena *) DatumGetPointer(datum);
	bool sliced = VARATT_IS_EXTERNAL(value) || VARATT_IS_COMPRESSED(value);

	if (sliced)
		value = PG_DETOAST_DATUM_SLICE(datum, 0, (int32) wanted);

	size_t size = Min(VARSIZE_ANY_EXHDR(value), wanted);

	memcpy(out, VARDATA_ANY(value), size);
	if (sliced)
		pfree(value);
	return size;
}

object_head
datum_head(Datum datum)
{
	object_head head = {0};

	head.size = copy_start(head.bytes, sizeof head.bytes, datum);
	return head;
}

ue_tag_info
datum_tag(Datum ciphertext)
{
	uint8 head[UE_TAGGED_HEAD_BYTES];
	ue_tag_info tag;

	check(ue_inspect_tag(&tag, (ue_bytes){head, copy_start(head, sizeof head, ciphertext)}));
	return tag;
}

ue_info
datum_info(Datum datum, ue_kind kind)
{
	object_head head = datum_head(datum);
	ue_info info;

	check(ue_inspect(&info, kind, head_bytes(&head)));
	return info;
}

uint64
datum_toast_place(Datum datum)
{
	struct varatt_external pointer;

	if (!VARATT_IS_EXTERNAL_ONDISK(DatumGetPointer(datum)))
		return 0;
	VARATT_EXTERNAL_GET_POINTER(pointer, DatumGetPointer(datum));
	return (uint64) pointer.va_toastrelid << 32 | pointer.va_valueid;
}

Datum
datum_from_bytes(ue_bytes bytes)
{
	return PointerGetDatum(cstring_to_text_with_len(bytes.data, (int) bytes.size));
}

/* NULL if memory is out: throwing here would leave the buffer unwiped. */
static char *
move_out(ue_buffer *buffer, size_t offset)
{
	char *copy = palloc_extended(offset + buffer->size + 1, MCXT_ALLOC_NO_OOM | MCXT_ALLOC_HUGE);

	if (copy != NULL)
		memcpy(copy + offset, buffer->data, buffer->size + 1);
	if (copy != NULL && offset > 0)
		SET_VARSIZE(copy, offset + buffer->size);
	ue_buffer_free(buffer);
	return copy;
}

void
datums_from_buffers(Datum *datums, ue_buffer *buffers, int count)
{
	bool allocated = true;

	for (int i = 0; i < count; i++)
	{
		char *copy = move_out(&buffers[i], VARHDRSZ);

		datums[i] = PointerGetDatum(copy);
		allocated = allocated && copy != NULL;
	}
	require_memory(allocated);
}

Datum
datum_from_buffer(ue_buffer *buffer)
{
	Datum datum;

	datums_from_buffers(&datum, buffer, 1);
	return datum;
}

char *
cstring_from_buffer(ue_buffer *buffer)
{
	char *copy = move_out(buffer, 0);

	require_memory(copy != NULL);
	return copy;
}

Datum
result_row(FunctionCallInfo fcinfo, Datum *values, bool *nulls)
{
	TupleDesc columns;

	if (get_call_result_type(fcinfo, NULL, &columns) != TYPEFUNC_COMPOSITE)
		elog(ERROR, "return type must be a row type");
	return HeapTupleGetDatum(heap_form_tuple(BlessTupleDesc(columns), values, nulls));
}
