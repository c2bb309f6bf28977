#include <stdarg.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#include "descriptor.h"
#include "message.h"

#define ERASE_LINE "\r\033[K"

void (*on_message)(const char *prefix, const char *message);
const char *(*reword_message)(const char *prefix, const char *message);

static bool status_line_showing;

static void
put(const char *text)
{
	(void) write_all(STDERR_FILENO, (ue_bytes){text, strlen(text)});
}

void
show_status_line(const char *line)
{
	if (line != NULL || status_line_showing)
		put(ERASE_LINE);
	if (line != NULL)
		put(line);
	status_line_showing = line != NULL;
}

void
make_printable(char *text)
{
	for (unsigned char *c = (unsigned char *) text; *c != 0; c++)
		if ((*c < ' ' && *c != '\n' && *c != '\t') || *c == 0x7f)
			*c = '?';
}

static void
mask(char *start, const char *end)
{
	if (end > start)
	{
		*start = '*';
		memmove(start + 1, end, strlen(end) + 1);
	}
}

/* A connection string may be given in any argument's place, and a message may repeat it. */
static void
hide_passwords(char *text)
{
	static const char *const keywords[] = {"password=", "pwd=", "passwd="};

	for (char *at = text; (at = strstr(at, "://")) != NULL;)
	{
		at += strlen("://");

		char *host = memrchr(at, '@', strcspn(at, " \n"));
		char *colon = host != NULL ? memchr(at, ':', (size_t) (host - at)) : NULL;

		if (colon != NULL)
			mask(colon + 1, host);
	}
	for (size_t i = 0; i < sizeof keywords / sizeof keywords[0]; i++)
	{
		for (char *at = text; (at = strcasestr(at, keywords[i])) != NULL;)
		{
			at += strlen(keywords[i]);
			mask(at, at + strcspn(at, *at == '\'' ? "\n" : " \n"));
		}
	}
}

/* Returns whether anything is left to show. */
static bool
reword(char *message, size_t room, const char *prefix)
{
	const char *(*rewording)(const char *, const char *) = reword_message;

	/* It may die, and say why. */
	reword_message = NULL;

	const char *reworded = rewording != NULL ? rewording(prefix, message) : message;

	reword_message = rewording;
	if (reworded != NULL && reworded != message)
		(void) snprintf(message, room, "%s", reworded);
	return reworded != NULL;
}

void
say(const char *prefix, const char *format, ...)
{
	va_list arguments;
	char text[8192];
	void (*listener)(const char *, const char *) = on_message;
	size_t start = (size_t) snprintf(text, sizeof text, "%s", prefix);

	va_start(arguments, format);
	(void) vsnprintf(text + start, sizeof text - start - 1, format, arguments);
	va_end(arguments);
	if (!reword(text + start, sizeof text - start - 1, prefix))
		return;
	hide_passwords(text);
	make_printable(text);
	/* So may this. */
	on_message = NULL;
	if (listener != NULL)
		listener(prefix, text + start);
	on_message = listener;
	memcpy(text + strlen(text), "\n", sizeof "\n");
	show_status_line(NULL);
	put(text);
}

const char *
hint_for(ue_result result)
{
	switch (result)
	{
		case UE_ERR_WRONG_KEY:
			return "\nhint: \"ue inspect\" shows which keys a file, token or value belongs to";
		case UE_ERR_WRONG_CONTEXT:
			return "\n"
				   "hint: give the --context or --context-column that the value was encrypted "
				   "with";
		case UE_ERR_BUDGET:
			return "\n"
				   "hint: the value still decrypts; \"ue rotate\" or \"ue reencrypt\" encrypts "
				   "it anew, with a full budget";
		case UE_ERR_TAG:
			return "\n"
				   "hint: the value still decrypts; run \"ue rotate\" or \"ue reencrypt "
				   "--search\", or for a hand-over remove the tag with ue_untag()";
		case UE_ERR_DAMAGED:
			return "\n"
				   "hint: copy the input again from its source, or from a backup";
		case UE_ERR_NOT_AUTHENTIC:
			return "\n"
				   "hint: find out who wrote the value; then delete it, or restore it from a "
				   "backup";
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
