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
	List *found;
} search;

static void
inspect_bytes(search *s, ue_bytes bytes)
{
	ue_info header;

	if (ue_inspect(&header, UE_KIND_CIPHERTEXT, bytes) == UE_OK)
		s->found =
			lappend(s->found, memcpy(palloc(sizeof header.key), &header.key, sizeof header.key));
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
inspect_node(Node *node, void *argument)
{
	if (node == NULL || !IsA(node, Const))
		return expression_tree_walker(node, WALKER(inspect_node), argument);
	if (!((Const *) node)->constisnull)
		inspect_constant(argument, (Const *) node);
	return false;
}

static List *
keys_in(Node *expression, Oid ciphertext_type)
{
	search s = {ciphertext_type};

	(void) inspect_node(expression, &s);
	return s.found;
}

static List *
add_default(List *all, const char *place, const List *keys)
{
	encrypted_default *added = palloc(sizeof *added);

	*added = (encrypted_default){place, keys};
	return lappend(all, added);
}

List *
list_encrypted_defaults(Oid schema)
{
	Oid ciphertext_type = extension_type(schema, "ue_ciphertext");
	catalog_scan scan = catalog_scan_all(AttrDefaultRelationId, NULL);
	const FormData_pg_attrdef *column;
	const FormData_pg_type *type;
	List *found = NIL;

	while ((column = catalog_scan_next(&scan)) != NULL)
	{
		List *keys =
			keys_in(catalog_scan_expression(&scan, Anum_pg_attrdef_adbin), ciphertext_type);

		if (keys != NIL)
			found = add_default(
				found,
				psprintf("column %s of %s",
						 quote_identifier(get_attname(column->adrelid, column->adnum, false)),
						 relation_name(column->adrelid)),
				keys);
	}
	scan = catalog_scan_all(TypeRelationId, NULL);
	while ((type = catalog_scan_next(&scan)) != NULL)
	{
		List *keys =
			keys_in(catalog_scan_expression(&scan, Anum_pg_type_typdefaultbin), ciphertext_type);

		if (keys != NIL)
			found = add_default(found, psprintf("domain %s", format_type_be_qualified(type->oid)),
								keys);
	}
	return found;
}

bool
default_is_retired_by(const encrypted_default *d, const ue_key_name *oldest)
{
	foreach_ptr (const ue_key_name, key, d->keys)
		if (key_is_retired_by(key, oldest))
			return true;
	return false;
}
