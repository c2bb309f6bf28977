#include <openssl/crypto.h>
#include <string.h>

#include "io/encoding.h"
#include "io/filter.h"
#include "io/lines.h"
#include "wrap.h"

/* Unwrapping may cost a prompt or a call to a KMS, and a command reads each file several times. */
typedef struct unwrapping
{
	const char *name;
	text wrapped;
	text clear;
} unwrapping;

static unwrapping *latest;
static size_t n_files;

static const char *
filter_from(const options *given, option_id option, const char *variable)
{
	if (!has_option(given, option))
		return environment(variable);
	return given->value[option][0] != 0 ? given->value[option] : NULL;
}

key_filters
filters_from(const options *given)
{
	return (key_filters){filter_from(given, OPT_WRAP, "UE_WRAP"),
						 filter_from(given, OPT_UNWRAP, "UE_UNWRAP")};
}

static text
copy_of(ue_bytes bytes)
{
	text copy = {0};

	text_append(&copy, bytes.data, bytes.size);
	return copy;
}

static bool
are_equal(ue_bytes a, ue_bytes b)
{
	return a.size == b.size && CRYPTO_memcmp(a.data, b.data, a.size) == 0;
}

/* The command is not repeated: it may spell out a password. */
static text
run(const char *filter, ue_bytes input, const char *action, const char *name, const char *more_hint)
{
	text output;
	const char *failure = run_filter(&output, filter, input, UE_MAX_KEYSET_TEXT_BYTES);

	if (failure != NULL)
		die("could not %s %s, which is unchanged: the command %s\n"
			"hint: check the command, and any file that it names; it must read standard input "
			"and write standard output%s",
			action, name, failure, more_hint);
	return output;
}

static unwrapping *
latest_of(const char *name)
{
	for (unwrapping *u = latest; u < latest + n_files; u++)
		if (strcmp(u->name, name) == 0)
			return u;

	unwrapping *added = ARRAY_ADD(latest, n_files);

	added->name = format_text("%s", name);
	return added;
}

static text
unwrapped(ue_bytes content, key_filters filters, const char *name)
{
	unwrapping *last = latest_of(name);

	if (!are_equal(content, text_bytes(last->wrapped)))
	{
		text_free(&last->clear);
		text_free(&last->wrapped);

		text clear = run(filters.unwrap, content, "unwrap", name, "");

		narrow_utf16(&clear);
		/* A copy, since the reading has left much room to spare. */
		last->clear = copy_of(text_bytes(clear));
		last->wrapped = copy_of(content);
		text_free(&clear);
	}
	return copy_of(text_bytes(last->clear));
}

bool
unwrap_if_wrapped(text *content, key_filters filters, const char *name)
{
	ue_bytes stored = text_bytes(*content);
	bool may_be_wrapped = stored.size > 0 && ue_file_kind(stored) == UE_KIND_ANY;

	if (may_be_wrapped && filters.unwrap != NULL)
	{
		text clear = unwrapped(stored, filters, name);

		text_free(content);
		*content = clear;
		return true;
	}
	if (may_be_wrapped && (foreign_format(stored) != NULL || !is_text(stored)))
		die("%s is %s\nhint: if it is a wrapped key file, name the command that opens it in "
			"UE_UNWRAP or with --unwrap",
			name, foreign_format(stored) != NULL ? foreign_format(stored) : "not text");
	narrow_utf16(content);
	return false;
}

void
wrap(text *content, key_filters filters, const char *name)
{
	const char *size_hint =
		format_text("\nhint: it was given %zu bytes, and a key management service may have a "
					"limit, such as 4096; if so, wrap with age, and have the service protect only "
					"age's identity",
					content->size);
	text wrapped = run(filters.wrap, text_bytes(*content), "wrap", name, size_hint);

	if (ue_file_kind(text_bytes(wrapped)) != UE_KIND_ANY)
		die("could not wrap %s, which is unchanged: the command left the keys readable", name);

	text again = unwrapped(text_bytes(wrapped), filters, name);

	if (!are_equal(trimmed(text_bytes(again)), trimmed(text_bytes(*content))))
		die("could not wrap %s, which is unchanged: unwrapping the result gave something else\n"
			"hint: check that UE_WRAP and UE_UNWRAP belong together",
			name);
	text_free(&again);
	text_free(content);
	*content = wrapped;
}
