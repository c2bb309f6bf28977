#include "defaults.h"

#include "catalog/pg_attrdef.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "base/catalog_scan.h"
#include "base/execute.h"
#include "base/extension.h"

typedef struct search
{
	Oid ciphertext_type;
	const ue_key_name *oldest;
	bool found;
} search;

static void
inspect_bytes(search *s, ue_bytes bytes)
{
	ue_info header;

	if (ue_inspect(&header, UE_KIND_CIPHERTEXT, bytes) == UE_OK)
		s->found = s->found || key_is_retired_by(&header.key, s->oldest);
}

static void
inspect_value(Datum ciphertext, void *argument)
{
	inspect_bytes(argument, datum_bytes(ciphertext));
}

/* A value may also be written as text or bytea, and cast. */
static void
inspect_constant(search *s, const Const *constant)
{
	ue_buffer binary;

	if (constant->consttype == BYTEAOID)
		inspect_value(constant->constvalue, s);
	else if (shape_of(constant->consttype, &(shape_search){s->ciphertext_type}) != SHAPE_NONE)
		visit_values(constant->constvalue, constant->consttype, s->ciphertext_type, inspect_value,
					 s);
	else if (constant->consttype == TEXTOID &&
			 ue_from_text(&binary, UE_KIND_CIPHERTEXT, datum_bytes(constant->constvalue)) == UE_OK)
	{
		inspect_bytes(s, ue_view(binary));
		ue_buffer_free(&binary);
	}
}

static bool
has_retired_value(Node *node, void *argument)
{
	search *s = argument;

	if (node == NULL || !IsA(node, Const))
		return expression_tree_walker(node, WALKER(has_retired_value), s);
	s->found = false;
	if (!((Const *) node)->constisnull)
		inspect_constant(s, (Const *) node);
	return s->found;
}

List *
defaults_retired_by(Oid schema, const ue_key_name *oldest)
{
	search s = {extension_type(schema, "ue_ciphertext"), oldest};
	catalog_scan scan = catalog_scan_all(AttrDefaultRelationId, NULL);
	const FormData_pg_attrdef *column;
	const FormData_pg_type *type;
	List *found = NIL;

	while ((column = catalog_scan_next(&scan)) != NULL)
		if (has_retired_value(catalog_scan_expression(&scan, Anum_pg_attrdef_adbin), &s))
			found = lappend(found, psprintf("column %s of %s",
											quote_identifier(
												get_attname(column->adrelid, column->adnum, false)),
											relation_name(column->adrelid)));
	scan = catalog_scan_all(TypeRelationId, NULL);
	while ((type = catalog_scan_next(&scan)) != NULL)
		if (has_retired_value(catalog_scan_expression(&scan, Anum_pg_type_typdefaultbin), &s))
			found = lappend(found, psprintf("domain %s", format_type_be_qualified(type->oid)));
	return found;
}
