/* Messages on standard error, and the one way out of the program. */
#ifndef UE_CLI_IO_MESSAGE_H
#define UE_CLI_IO_MESSAGE_H

#include "ue.h"

#define EXIT_INCOMPLETE 1
#define EXIT_USAGE 2

#define PRINTF_LIKE(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))

/* A line of the format that starts with "hint: " says what to do. */
void say(const char *prefix, const char *format, ...) PRINTF_LIKE(2);
#define note(...) say("", __VA_ARGS__)
#define WARNING_PREFIX "ue: warning: "
#define warn_user(...) say(WARNING_PREFIX, __VA_ARGS__)
#define complain(...) say("ue: error: ", __VA_ARGS__)
#define die(...) (complain(__VA_ARGS__), leave(EXIT_INCOMPLETE))
#define die_of_usage(...) (complain(__VA_ARGS__), leave(EXIT_USAGE))

/* If it is set, it gets each message as it is shown. */
extern void (*on_message)(const char *prefix, const char *message);

/* If it is set, it gives what to show in a message's place, or NULL for nothing. */
extern const char *(*reword_message)(const char *prefix, const char *message);

/* A line to follow libue's message, or the empty string. */
const char *hint_for(ue_result result);
/* Dies with libue's message, after the place if there is one, unless the result is UE_OK. */
void check(ue_result result, const char *place);

/* Names come from files and databases, and must not drive the terminal. */
void make_printable(char *text);
/* Shows a line in place of the last, until the next message; or removes it, if it is NULL. */
void show_status_line(const char *line);

/* Set by main(): it finishes the output, wipes all that is still owned, and gives the status. */
extern int (*before_leaving)(int status);
/* If it is set, leave() calls it first.  It does not return. */
extern void (*instead_of_leaving)(void);
_Noreturn void leave(int status);

#endif
