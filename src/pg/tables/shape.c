#include "shape.h"

#include "access/htup_details.h"
#include "catalog/pg_type.h"
#include "miscadmin.h"
#include "utils/fmgroids.h"
#include "utils/lsyscache.h"
#include "utils/multirangetypes.h"
#include "utils/rangetypes.h"
#include "utils/syscache.h"
#include "utils/typcache.h"

#include "base/array.h"
#include "base/catalog_scan.h"

/* From the catalog, since opening a table's row type would wait for a lock on that table. */
static bool
any_field_holds_ciphertext(Oid composite, shape_search *search)
{
	catalog_scan scan =
		catalog_scan_by_oid(AttributeRelationId, AttributeRelidNumIndexId,
							Anum_pg_attribute_attrelid, composite, search->snapshot);
	const FormData_pg_attribute *field;
	bool holds = false;

	while ((field = catalog_scan_next(&scan)) != NULL)
	{
		if (shape_of(field->atttypid, search) == SHAPE_NONE)
			continue;
		holds = true;
		search->met_dropped_field |= get_atttype(composite, field->attnum) != field->atttypid;
	}
	return holds;
}

static shape
nested_if(bool holds_ciphertext)
{
	return holds_ciphertext ? SHAPE_NESTED : SHAPE_NONE;
}

static shape
shape_of_parts(const FormData_pg_type *type, shape_search *search)
{
	switch (type->typtype)
	{
		case TYPTYPE_DOMAIN:
			return shape_of(type->typbasetype, search);
		case TYPTYPE_COMPOSITE:
			return nested_if(any_field_holds_ciphertext(type->typrelid, search));
		case TYPTYPE_RANGE:
			return nested_if(shape_of(get_range_subtype(type->oid), search) != SHAPE_NONE);
		case TYPTYPE_MULTIRANGE:
			return shape_of(get_multirange_range(type->oid), search);
		default:
			break;
	}

	shape element = IsTrueArrayType(type) ? shape_of(type->typelem, search) : SHAPE_NONE;

	return element == SHAPE_SCALAR ? SHAPE_ARRAY : nested_if(element != SHAPE_NONE);
}

shape
shape_of(Oid type, shape_search *search)
{
	check_stack_depth();
	if (type == search->ciphertext_type)
		return SHAPE_SCALAR;
	if (type < FirstNormalObjectId)
		return SHAPE_NONE;

	HeapTuple tuple = SearchSysCache1(TYPEOID, ObjectIdGetDatum(type));

	/* A type that is uncommitted, or has just been dropped, could be anything. */
	if (tuple == NULL)
		return SHAPE_NESTED;

	shape found = shape_of_parts((Form_pg_type) GETSTRUCT(tuple), search);

	ReleaseSysCache(tuple);
	return found;
}

typedef struct walk
{
	Oid ciphertext_type;
	value_visitor visit;
	void *argument;
} walk;

static void walk_datum(const walk *w, Datum datum, Oid type);

static void
walk_array(const walk *w, Datum datum)
{
	unpacked_array array = array_unpack(datum);

	for (int i = 0; i < array.count; i++)
		walk_datum(w, array.values[i], ARR_ELEMTYPE(array.original));
}

static void
walk_composite(const walk *w, Datum datum)
{
	HeapTupleHeader header = DatumGetHeapTupleHeader(datum);
	HeapTupleData tuple = {.t_len = HeapTupleHeaderGetDatumLength(header), .t_data = header};
	TupleDesc fields =
		lookup_rowtype_tupdesc(HeapTupleHeaderGetTypeId(header), HeapTupleHeaderGetTypMod(header));

	for (int i = 0; i < fields->natts; i++)
	{
		Oid type = TupleDescAttr(fields, i)->atttypid; /* none, if it is dropped */
		bool is_null;
		Datum field = heap_getattr(&tuple, i + 1, fields, &is_null);

		if (!is_null && shape_of(type, &(shape_search){w->ciphertext_type}) != SHAPE_NONE)
			walk_datum(w, field, type);
	}
	ReleaseTupleDesc(fields);
}

static void
walk_range(const walk *w, const RangeType *range)
{
	TypeCacheEntry *type = lookup_type_cache(RangeTypeGetOid(range), TYPECACHE_RANGE_INFO);
	RangeBound bounds[2];
	bool is_empty;

	range_deserialize(type, range, &bounds[0], &bounds[1], &is_empty);
	for (int i = 0; i < 2 && !is_empty; i++)
		if (!bounds[i].infinite)
			walk_datum(w, bounds[i].val, type->rngelemtype->type_id);
}

static void
walk_multirange(const walk *w, const MultirangeType *multirange)
{
	TypeCacheEntry *type =
		lookup_type_cache(MultirangeTypeGetOid(multirange), TYPECACHE_MULTIRANGE_INFO);

	for (uint32 i = 0; i < multirange->rangeCount; i++)
		walk_range(w, multirange_get_range(type->rngtype, multirange, (int) i));
}

static void
walk_datum(const walk *w, Datum datum, Oid type)
{
	if (type == w->ciphertext_type)
	{
		w->visit(datum, w->argument);
		return;
	}
	if (type < FirstNormalObjectId)
		return;
	switch (get_typtype(type))
	{
		case TYPTYPE_DOMAIN:
			walk_datum(w, datum, getBaseType(type));
			break;
		case TYPTYPE_COMPOSITE:
			walk_composite(w, datum);
			break;
		case TYPTYPE_RANGE:
			walk_range(w, DatumGetRangeTypeP(datum));
			break;
		case TYPTYPE_MULTIRANGE:
			walk_multirange(w, DatumGetMultirangeTypeP(datum));
			break;
		default:
			if (type_is_array(type))
				walk_array(w, datum);
	}
}

void
visit_values(Datum datum, Oid type, Oid ciphertext_type, value_visitor visit, void *argument)
{
	walk_datum(&(walk){ciphertext_type, visit, argument}, datum, type);
}
