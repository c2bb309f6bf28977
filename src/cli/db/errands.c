#include "errands.h"
#include "waiting.h"

errand
errand_of(database *db, query q)
{
	database_send(db, q);
	return (errand){.db = db, .is_busy = true};
}

/* Returns whether it waits for the server. */
static bool
serve(errand *e)
{
	/* Only what has arrived by now, or a fast server would keep the others waiting. */
	bool is_broken = e->is_busy && !PQconsumeInput(e->db->connection);

	while (e->is_busy || (e->send_next != NULL && (e->is_busy = e->send_next(e))))
	{
		if (!is_broken && PQisBusy(e->db->connection))
			return true;

		rows *result = database_receive(e->db, &e->failed);

		e->is_busy = result != NULL;
		if (result != NULL && e->receive == NULL)
			e->result = result;
		else if (result != NULL)
		{
			e->receive(e, result);
			memory_free(result);
		}
	}
	e->send_next = NULL;
	return false;
}

void
run_errands(errand *errands, size_t count, void (*meanwhile)(void *), void *argument)
{
	database **busy = memory_new(count * sizeof(database *));

	for (size_t n_busy = 1; n_busy > 0;)
	{
		n_busy = 0;
		for (errand *e = errands; e < errands + count; e++)
			if (serve(e))
				busy[n_busy++] = e->db;
		if (meanwhile != NULL)
			meanwhile(argument);
		/* Whoever shows progress needs no word on locks. */
		if (n_busy > 0)
			wait_for_input(busy, n_busy, meanwhile == NULL);
	}
	memory_free(busy);
}
