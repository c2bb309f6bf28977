#include <inttypes.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "meter.h"

#define BAR_WIDTH 20
#define BAR_SECONDS 0.25
#define LINE_SECONDS 5.0

double
seconds_now(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return (double) now.tv_sec + (double) now.tv_nsec / 1e9;
}

meter
meter_start(const char *unit, int64_t total, meter_style style)
{
	meter m = {.unit = unit,
			   .total = total,
			   .on_terminal = isatty(STDERR_FILENO),
			   .started = seconds_now()};

	m.silent = style == METER_SILENT || (style == METER_TERMINAL_ONLY && !m.on_terminal);
	m.next_at = m.started + (m.on_terminal ? BAR_SECONDS : 1);
	return m;
}

static bool
meter_is_due(const meter *m)
{
	return !m->silent && seconds_now() >= m->next_at;
}

static void
put_bar(FILE *line, double fraction)
{
	(void) fputc('[', line);
	for (int i = 0; i < BAR_WIDTH; i++)
		(void) fputc(i < fraction * BAR_WIDTH ? '#' : '.', line);
	(void) fputs("] ", line);
}

static void
describe(FILE *line, const meter *m, int64_t done)
{
	double rate = (double) done / (seconds_now() - m->started);
	bool has_total = m->total >= done && m->total > 0;

	if (m->on_terminal && has_total)
		put_bar(line, (double) done / (double) m->total);
	(void) fprintf(line, "%" PRId64, done);
	if (has_total)
		(void) fprintf(line, " of %" PRId64, m->total);
	(void) fprintf(line, " %s, %.0f/s", m->unit, rate);
	if (has_total && done > 0)
	{
		int64_t left = (int64_t) ((double) (m->total - done) / rate);

		(void) fprintf(line, ", %" PRId64 ":%02d:%02d left", left / 3600, (int) (left / 60 % 60),
					   (int) (left % 60));
	}
}

void
meter_show(meter *m, int64_t done)
{
	char text[160];
	FILE *line = meter_is_due(m) ? fmemopen(text, sizeof text, "w") : NULL;

	if (line == NULL)
		return;
	describe(line, m, done);
	(void) fclose(line);
	m->next_at = seconds_now() + (m->on_terminal ? BAR_SECONDS : LINE_SECONDS);
	if (m->on_terminal)
		show_status_line(text);
	else
		note("%s", text);
}

void
meter_end(const meter *m)
{
	if (!m->silent)
		show_status_line(NULL);
}

void
pause_until(double time)
{
	double left;

	while ((left = time - seconds_now()) > 0)
		(void) usleep((useconds_t) (left < 1 ? left * 1e6 + 1 : 1e6));
}
