#include "array.h"

#include "utils/typcache.h"

unpacked_array
array_unpack(Datum array)
{
	unpacked_array unpacked = {.original = DatumGetArrayTypeP(array)};
	Oid type = ARR_ELEMTYPE(unpacked.original);
	const TypeCacheEntry *layout = lookup_type_cache(type, 0);

	deconstruct_array(unpacked.original, type, layout->typlen, layout->typbyval, layout->typalign,
					  &unpacked.values, &unpacked.nulls, &unpacked.slots);
	for (int i = 0; i < unpacked.slots; i++)
		if (!unpacked.nulls[i])
			unpacked.values[unpacked.count++] = unpacked.values[i];
	return unpacked;
}

Datum
array_repack(const unpacked_array *array)
{
	Oid type = ARR_ELEMTYPE(array->original);
	const TypeCacheEntry *layout = lookup_type_cache(type, 0);
	Datum *elements = palloc0(array->slots * sizeof(Datum));
	int next = 0;

	for (int i = 0; i < array->slots; i++)
		if (!array->nulls[i])
			elements[i] = array->values[next++];
	return PointerGetDatum(construct_md_array(
		elements, array->nulls, ARR_NDIM(array->original), ARR_DIMS(array->original),
		ARR_LBOUND(array->original), type, layout->typlen, layout->typbyval, layout->typalign));
}
