/* Progress on standard error: a bar on a terminal, and a plain line now and then elsewhere. */
#ifndef UE_CLI_IO_METER_H
#define UE_CLI_IO_METER_H

#include "message.h"

typedef enum meter_style
{
	METER_SILENT,
	METER_TERMINAL_ONLY,
	METER_ALWAYS
} meter_style;

typedef struct meter
{
	const char *unit;
	int64_t total; /* 0 if it is unknown */
	bool on_terminal;
	bool silent;
	double started;
	double next_at;
} meter;

#define SECONDS_IN_HOUR INT64_C(3600)
#define SECONDS_IN_DAY (24 * SECONDS_IN_HOUR)

/* Rounded down, in the largest unit that fits: "3 days", "1 hour", "20 seconds". */
const char *duration_phrase(int64_t seconds);
double seconds_now(void);
void pause_until(double time);

meter meter_start(const char *unit, int64_t total, meter_style style);
void meter_show(meter *m, int64_t done);
void meter_end(const meter *m);

#endif
