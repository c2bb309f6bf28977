#include <inttypes.h>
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

bool
meter_is_due(const meter *m)
{
	return !m->silent && seconds_now() >= m->next_at;
}

static void
put_bar(double fraction)
{
	(void) fputc('[', stderr);
	for (int i = 0; i < BAR_WIDTH; i++)
		(void) fputc(i < fraction * BAR_WIDTH ? '#' : '.', stderr);
	(void) fputs("] ", stderr);
}

void
meter_show(meter *m, int64_t done)
{
	if (!meter_is_due(m))
		return;

	double rate = (double) done / (seconds_now() - m->started);
	bool has_total = m->total >= done && m->total > 0;

	m->next_at = seconds_now() + (m->on_terminal ? BAR_SECONDS : LINE_SECONDS);
	if (m->on_terminal)
		(void) fputs("\r\033[K", stderr);
	if (m->on_terminal && has_total)
		put_bar((double) done / (double) m->total);
	(void) fprintf(stderr, "%" PRId64, done);
	if (has_total)
		(void) fprintf(stderr, " of %" PRId64, m->total);
	(void) fprintf(stderr, " %s, %.0f/s", m->unit, rate);
	if (has_total && done > 0)
	{
		int64_t left = (int64_t) ((double) (m->total - done) / rate);

		(void) fprintf(stderr, ", %" PRId64 ":%02d:%02d left", left / 3600, (int) (left / 60 % 60),
					   (int) (left % 60));
	}
	(void) fputs(m->on_terminal ? "" : "\n", stderr);
	(void) fflush(stderr);
	m->drawn = m->on_terminal;
	message_set_bar_showing(m->drawn);
}

void
meter_end(meter *m)
{
	if (!m->drawn)
		return;
	(void) fputs("\r\033[K", stderr);
	(void) fflush(stderr);
	m->drawn = false;
	message_set_bar_showing(false);
}
