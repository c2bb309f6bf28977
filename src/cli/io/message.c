#include <stdarg.h>
#include <stdlib.h>

#include "message.h"

static bool bar_showing;

void
message_set_bar_showing(bool showing)
{
	bar_showing = showing;
}

void
put_printable(const char *text, FILE *stream)
{
	for (const unsigned char *c = (const unsigned char *) text; *c != 0; c++)
		(void) fputc((*c < ' ' && *c != '\n' && *c != '\t') || *c == 0x7f ? '?' : *c, stream);
}

static void __attribute__((format(printf, 2, 0)))
say(const char *prefix, const char *format, va_list arguments)
{
	char text[8192];

	(void) vsnprintf(text, sizeof text, format, arguments);
	(void) fprintf(stderr, "%s%s", bar_showing ? "\n" : "", prefix);
	put_printable(text, stderr);
	(void) fputc('\n', stderr);
	bar_showing = false;
}

#define SAY(prefix, format)                                                                        \
	do                                                                                             \
	{                                                                                              \
		va_list arguments;                                                                         \
		va_start(arguments, format);                                                               \
		say(prefix, format, arguments);                                                            \
		va_end(arguments);                                                                         \
	} while (0)

void
note(const char *format, ...)
{
	SAY("", format);
}

void
warn_user(const char *format, ...)
{
	SAY("ue: warning: ", format);
}

void
complain(const char *format, ...)
{
	SAY("ue: error: ", format);
}

static const char *
hint_for(ue_result result)
{
	switch (result)
	{
		case UE_ERR_WRONG_KEY:
			return "\nhint: \"ue inspect\" shows which keys a file, token or value belongs to";
		case UE_ERR_WRONG_CONTEXT:
			return "\nhint: give the --context or --context-column that it was encrypted with";
		case UE_ERR_BUDGET:
			return "\nhint: it still decrypts; encrypt it anew, as \"ue rotate\" does";
		case UE_ERR_DAMAGED:
			return "\nhint: take it again from its source, or from a backup";
		case UE_ERR_VERSION:
			return "\nhint: upgrade ue, or check that the input is intact";
		default:
			return "";
	}
}

void
check(ue_result result, const char *place)
{
	if (result != UE_OK)
		die("%s%s%s%s", place != NULL ? place : "", place != NULL ? ": " : "", ue_error_message(),
			hint_for(result));
}
