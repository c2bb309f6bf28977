#include <inttypes.h>
#include <time.h>
#include <unistd.h>

#include "memory.h"
#include "meter.h"

#define BAR_WIDTH 20
#define BAR_SECONDS 0.25
#define LINE_SECONDS 5.0

static const char bar[2 * BAR_WIDTH + 1] = "####################....................";

const char *
duration_phrase(int64_t seconds)
{
	return seconds >= SECONDS_IN_DAY    ? counted(seconds / SECONDS_IN_DAY, "day")
		   : seconds >= SECONDS_IN_HOUR ? counted(seconds / SECONDS_IN_HOUR, "hour")
										: counted(seconds, "second");
}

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

void
meter_show(meter *m, int64_t done)
{
	if (m->silent || seconds_now() < m->next_at)
		return;

	double rate = (double) done / (seconds_now() - m->started);
	bool has_total = m->total >= done && m->total > 0;
	int64_t left = has_total && done > 0 ? (int64_t) ((double) (m->total - done) / rate) : -1;
	int filled = has_total ? (int) ((done * BAR_WIDTH + m->total - 1) / m->total) : 0;
	text line = {0};

	if (m->on_terminal && has_total)
		text_append_format(&line, "[%.*s] ", BAR_WIDTH, &bar[BAR_WIDTH - filled]);
	text_append_format(&line, "%" PRId64, done);
	if (has_total)
		text_append_format(&line, " of %" PRId64, m->total);
	text_append_format(&line, " %s, %.0f/s", m->unit, rate);
	if (left >= 0)
		text_append_format(&line, ", %" PRId64 ":%02d:%02d left", left / 3600,
						   (int) (left / 60 % 60), (int) (left % 60));
	m->next_at = seconds_now() + (m->on_terminal ? BAR_SECONDS : LINE_SECONDS);
	if (m->on_terminal)
		show_status_line(line.data);
	else
		note("%s", line.data);
	text_free(&line);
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
