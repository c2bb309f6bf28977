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
summary_begin(const char *const *names)
{
	declare("ok");
	while (*names != NULL)
		declare(*names++);
	declare("warnings[]");
	declare("errors[]");
	on_message = keep_message;
}

bool
summary_is_wanted(void)
{
	return n_fields > 0;
}

void
summary_add(const char *name, const char *element)
{
	for (field *f = fields; f < fields + n_fields; f++)
		if (strcmp(f->name, name) == 0)
			text_append_format(&f->value, "%s%s", f->value.size > 0 ? ", " : "", element);
}

void
summary_set(const char *name, const char *value)
{
	for (field *f = fields; f < fields + n_fields; f++)
		if (strcmp(f->name, name) == 0)
			text_free(&f->value);
	summary_add(name, value);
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
		text_append_format(&object, "%s\"%s\": %s%s%s%s", f == fields ? "{" : ", ", f->name,
						   f->is_list ? "[" : "",
						   f->value.size > 0 ? f->value.data
						   : f->is_list      ? ""
											 : "null",
						   f->is_list ? "]" : "", f + 1 == fields + count ? "}\n" : "");
	if (count == 0 || write_all(STDOUT_FILENO, text_bytes(object)))
		return true;
	complain("could not write the JSON to standard output");
	return false;
}
