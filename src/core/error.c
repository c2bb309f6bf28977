/* Each thread's error message and cancel hook. */
#include <stdarg.h>
#include <stdio.h>

#include "base.h"

static _Thread_local char message[400];
static _Thread_local bool (*cancel_hook)(void *);
static _Thread_local void *cancel_argument;

void
set_error_message(const char *format, ...)
{
	/* An argument may be the message itself, when a caller adds to it. */
	char composed[sizeof message] = "";
	va_list arguments;

	va_start(arguments, format);
	(void) vsnprintf(composed, sizeof composed, format, arguments);
	va_end(arguments);
	memcpy(message, composed, sizeof message);
}

const char *
ue_error_message(void)
{
	return message;
}

void
ue_set_cancel_hook(bool (*cancelled)(void *), void *argument)
{
	cancel_hook = cancelled;
	cancel_argument = argument;
}

ue_result
poll_cancel(void)
{
	if (cancel_hook != NULL && cancel_hook(cancel_argument))
		return FAIL(UE_ERR_CANCELLED, "cancelled");
	return UE_OK;
}
