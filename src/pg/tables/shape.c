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

/* From the catalog, since opening a table's row type would wait for a lock on that table. */
static bool
any_field_holds_ciphertext(Oid composite, Oid ciphertext_type)
{
	HeapTuple field;
	bool holds = false;

	for (AttrNumber number = 1;
		 !holds && (field = SearchSysCache2(ATTNUM, ObjectIdGetDatum(composite),
											Int16GetDatum(number))) != NULL;
		 number++)
	{
		holds = shape_of(((Form_pg_attribute) GETSTRUCT(field))->atttypid, ciphertext_type) !=
				SHAPE_NONE;
		ReleaseSysCache(field);
	}
	return holds;
}

static shape
nested_if(bool holds_ciphertext)
{
	return holds_ciphertext ? SHAPE_NESTED : SHAPE_NONE;
}

static shape
shape_of_parts(const FormData_pg_type *type, Oid ciphertext_type)
{
	switch (type->typtype)
	{
		case TYPTYPE_DOMAIN:
			return shape_of(type->typbasetype, ciphertext_type);
		case TYPTYPE_COMPOSITE:
			return nested_if(any_field_holds_ciphertext(type->typrelid, ciphertext_type));
		case TYPTYPE_RANGE:
			return nested_if(shape_of(get_range_subtype(type->oid), ciphertext_type) != SHAPE_NONE);
		case TYPTYPE_MULTIRANGE:
			return shape_of(get_multirange_range(type->oid), ciphertext_type);
		default:
			break;
	}

	shape element = IsTrueArrayType(type) ? shape_of(type->typelem, ciphertext_type) : SHAPE_NONE;

	return element == SHAPE_SCALAR ? SHAPE_ARRAY : nested_if(element != SHAPE_NONE);
}

shape
shape_of(Oid type, Oid ciphertext_type)
{
	check_stack_depth();
	if (type == ciphertext_type)
		return SHAPE_SCALAR;
	if (type < FirstNormalObjectId)
		return SHAPE_NONE;

	HeapTuple tuple = SearchSysCache1(TYPEOID, ObjectIdGetDatum(type));

	/* A type that is uncommitted, or has just been dropped, could be anything. */
	if (tuple == NULL)
		return SHAPE_NESTED;

	shape found = shape_of_parts((Form_pg_type) GETSTRUCT(tuple), ciphertext_type);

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
		bool is_null;
		Datum field = heap_getattr(&tuple, i + 1, fields, &is_null);

		if (!is_null && !TupleDescAttr(fields, i)->attisdropped)
			walk_datum(w, field, TupleDescAttr(fields, i)->atttypid);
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
	if (shape_of(type, w->ciphertext_type) == SHAPE_NONE)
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
			walk_array(w, datum);
	}
}

void
visit_values(Datum datum, Oid type, Oid ciphertext_type, value_visitor visit, void *argument)
{
	walk_datum(&(walk){ciphertext_type, visit, argument}, datum, type);
}
