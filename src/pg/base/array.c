#include "array.h"

#include "utils/lsyscache.h"

typedef struct element_layout
{
	int16 length;
	bool by_value;
	char alignment;
} element_layout;

static element_layout
layout_of(Oid type)
{
	element_layout layout;

	get_typlenbyvalalign(type, &layout.length, &layout.by_value, &layout.alignment);
	return layout;
}

unpacked_array
array_unpack(Datum array)
{
	unpacked_array unpacked = {.original = DatumGetArrayTypeP(array)};
	Oid type = ARR_ELEMTYPE(unpacked.original);
	element_layout layout = layout_of(type);

	deconstruct_array(unpacked.original, type, layout.length, layout.by_value, layout.alignment,
					  &unpacked.values, &unpacked.nulls, &unpacked.slots);
	for (int i = 0; i < unpacked.slots; i++)
		if (!unpacked.nulls[i])
			unpacked.values[unpacked.count++] = unpacked.values[i];
	return unpacked;
}

Datum
array_repack(const unpacked_array *array, Oid element_type)
{
	element_layout layout = layout_of(element_type);
	Datum *elements = palloc0(array->slots * sizeof(Datum));
	int next = 0;

	for (int i = 0; i < array->slots; i++)
		if (!array->nulls[i])
			elements[i] = array->values[next++];
	return PointerGetDatum(construct_md_array(elements, array->nulls, ARR_NDIM(array->original),
											  ARR_DIMS(array->original),
											  ARR_LBOUND(array->original), element_type,
											  layout.length, layout.by_value, layout.alignment));
}
