#include <inttypes.h>
#include <string.h>
#include <unistd.h>

#include "descriptor.h"
#include "encoding.h"
#include "json.h"

typedef struct field
{
	const char *name;
	bool is_list;
	bool is_set;
	text value;
} field;

static field *fields;
static size_t n_fields;

/* A file's name need not be UTF-8, and JSON must. */
const char *
json_string(const char *string)
{
	if (string == NULL)
		return "null";

	bool is_utf8 = is_text(string_bytes(string));
	text escaped = {0};

	text_append_string(&escaped, "\"");
	for (const unsigned char *c = (const unsigned char *) string; *c != 0; c++)
	{
		if (*c < ' ' || *c == '"' || *c == '\\' || *c == 0x7f || (*c > 0x7f && !is_utf8))
			text_append_format(&escaped, "\\u%04x", *c);
		else
			text_append(&escaped, c, 1);
	}
	text_append_string(&escaped, "\"");
	return escaped.data;
}

const char *
json_number(int64_t number)
{
	return number < 0 ? "null" : format_text("%" PRId64, number);
}

const char *
json_flag(bool flag)
{
	return flag ? "true" : "false";
}

static void
declare(const char *name)
{
	size_t length = strcspn(name, "[");

	*ARRAY_ADD(fields, n_fields) =
		(field){.name = format_text("%.*s", (int) length, name), .is_list = name[length] != 0};
}

static void
keep_message(const char *prefix, const char *message)
{
	if (prefix[0] != 0)
		summary_add(strcmp(prefix, WARNING_PREFIX) == 0 ? "warnings" : "errors",
					json_string(message));
}

void
summary_begin(const char *const *names, const char *further_field)
{
	declare("ok");
	while (*names != NULL)
		declare(*names++);
	if (further_field != NULL)
		declare(further_field);
	declare("warnings[]");
	declare("errors[]");
	summary_set("warnings", "");
	summary_set("errors", "");
	on_message = keep_message;
}

bool
summary_is_wanted(void)
{
	return n_fields > 0;
}

static field *
field_named(const char *name)
{
	for (field *f = fields; f < fields + n_fields; f++)
		if (strcmp(f->name, name) == 0)
			return f;
	return NULL;
}

void
summary_add(const char *name, const char *element)
{
	field *f = field_named(name);

	if (f != NULL && f->is_set)
		text_append_format(&f->value, "%s%s", f->value.size > 0 ? ", " : "", element);
}

void
summary_set(const char *name, const char *value)
{
	field *f = field_named(name);

	if (f == NULL)
		return;
	f->is_set = true;
	text_free(&f->value);
	text_append_string(&f->value, value);
}

bool
summary_end(bool succeeded)
{
	size_t count = n_fields;
	text object = {0};

	summary_set("ok", json_flag(succeeded));
	/* Running out of memory leads back here. */
	n_fields = 0;
	on_message = NULL;
	for (const field *f = fields; f < fields + count; f++)
	{
		const char *value = f->value.size > 0 ? f->value.data : "";

		text_append_format(&object, "%s\"%s\": %s%s", f == fields ? "{" : ", ", f->name,
						   !f->is_set   ? "null"
						   : f->is_list ? format_text("[%s]", value)
										: value,
						   f + 1 == fields + count ? "}\n" : "");
	}
	if (count == 0 || write_all(STDOUT_FILENO, text_bytes(object)))
		return true;
	complain("could not write the JSON to standard output");
	return false;
}
