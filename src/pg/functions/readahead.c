#include "readahead.h"

#include "access/xact.h"
#include "miscadmin.h"
#include "utils/memutils.h"

#include "base/array.h"
#include "base/running.h"
#include "base/subxact.h"
#include "base/toast.h"
#include "upcoming.h"

/* With the value at hand, the batch of the suites that have one. */
#define BATCH_ROWS_AHEAD 63
#define BATCH_BYTES ((size_t) 1 << 20)
/* A longer value is a batch by itself, or an envelope whose time goes into copying. */
#define MAX_VALUE_BYTES ((size_t) 128 << 10)
/* With many keyrings a batch is spread over thousands of rows. */
#define MAX_CREDIT 16384
#define SHARED_BYTES ((size_t) 32 << 20)
/* What a window may hold even if the others have taken all of that. */
#define OWN_BYTES ((size_t) 256 << 10)

struct row_window
{
	dlist_node node;
	MemoryContext memory;
	MemoryContextCallback on_delete;
	call_site site;
	bool holds_arrays;
	ue_bytes seed;
	upcoming_rows source;
	/* Searching the plan in vain, it waits for twice as many calls each time. */
	uint64 calls_without_scan;
	bool met_error;
	bool guessed_wrong;
	int credit;
	row_ahead *current;
	dlist_head rows;
	int n_rows;
	size_t bytes;
};

/* The backend's windows that have held rows, and how much they hold. */
static dlist_head windows = DLIST_STATIC_INIT(windows);
static size_t total_bytes;

static void
account(row_window *window, ssize_t bytes)
{
	window->bytes += bytes;
	total_bytes += bytes;
}

static bool
has_room(const row_window *window)
{
	return window->bytes < OWN_BYTES || total_bytes < SHARED_BYTES;
}

static void
adopt(row_window *window, row_ahead *row, struct varlena *value)
{
	if (row->value != NULL)
	{
		account(window, -(ssize_t) GetMemoryChunkSpace(row->value));
		pfree(row->value);
	}
	row->value = value;
	if (value != NULL)
		account(window, (ssize_t) GetMemoryChunkSpace(value));
}

static struct varlena *
copy_into(const row_window *window, const void *value)
{
	size_t size = VARSIZE_ANY(value);

	return memcpy(MemoryContextAlloc(window->memory, size), value, size);
}

void
readahead_replace(row_window *window, row_ahead *row, Datum value)
{
	adopt(window, row, value == 0 ? NULL : copy_into(window, DatumGetPointer(value)));
}

static ssize_t
size_of_row(row_ahead *row)
{
	return (ssize_t) (GetMemoryChunkSpace(row) + GetMemoryChunkSpace(row->stored));
}

static void
free_row(row_window *window, row_ahead *row)
{
	adopt(window, row, NULL);
	account(window, -size_of_row(row));
	pfree(row->stored);
	pfree(row);
}

/* Makes the first row ahead the current one.  With none ahead, there is none. */
static row_ahead *
step(row_window *window)
{
	if (window->current != NULL)
		free_row(window, window->current);
	window->current = NULL;
	if (window->n_rows > 0)
	{
		window->current = dlist_container(row_ahead, node, dlist_pop_head_node(&window->rows));
		window->n_rows--;
	}
	return window->current;
}

static void
empty(row_window *window)
{
	while (step(window) != NULL)
		continue;
}

void
readahead_start_over(row_window *window)
{
	empty(window);
	window->credit = 0;
	window->guessed_wrong = window->guessed_wrong || window->source.scan != NULL;
	window->source = (upcoming_rows){0};
}

static void
unlist(void *argument)
{
	row_window *window = argument;

	if (window->node.next != NULL)
		dlist_delete(&window->node);
	window->node.next = NULL;
	account(window, -(ssize_t) window->bytes);
}

/* Each partition has a call of its own, and may have left rows behind when its scan ended. */
static void
list_in_place_of_ended(row_window *window)
{
	dlist_mutable_iter iterator;

	dlist_foreach_modify (iterator, &windows)
	{
		row_window *other = dlist_container(row_window, node, iterator.cur);

		if (other->site.plan == window->site.plan && upcoming_scan_has_ended(&other->source))
		{
			readahead_start_over(other);
			MemoryContextReset(other->memory);
			unlist(other);
		}
	}
	dlist_push_head(&windows, &window->node);
}

static row_window *
create(FmgrInfo *call, int argument, bool holds_arrays)
{
	const running_statement *statement = running_innermost();

	/* Only then does the window end with the plan that it points into. */
	if (statement == NULL || statement->query == NULL ||
		statement->query->estate->es_query_cxt != call->fn_mcxt || call->fn_expr == NULL ||
		!IsA(call->fn_expr, FuncExpr))
		return NULL;

	row_window *window = MemoryContextAllocZero(call->fn_mcxt, sizeof *window);

	window->memory =
		AllocSetContextCreate(call->fn_mcxt, "ue read-ahead", ALLOCSET_START_SMALL_SIZES);
	window->site = (call_site){statement->query->planstate, call->fn_expr,
							   list_nth(((FuncExpr *) call->fn_expr)->args, argument)};
	window->holds_arrays = holds_arrays;
	dlist_init(&window->rows);
	window->on_delete = (MemoryContextCallback){unlist, window};
	MemoryContextRegisterResetCallback(call->fn_mcxt, &window->on_delete);
	return window;
}

static void
change_seed(row_window *window, ue_bytes seed)
{
	void *copy = MemoryContextAlloc(GetMemoryChunkContext(window), seed.size);

	readahead_start_over(window);
	if (window->seed.data != NULL)
		pfree((void *) window->seed.data);
	window->seed = (ue_bytes){memcpy(copy, seed.data, seed.size), seed.size};
}

bool
readahead_has_begun(FunctionCallInfo fcinfo)
{
	return fcinfo->flinfo->fn_extra != NULL;
}

row_window *
readahead_for(FunctionCallInfo fcinfo, int argument, bool holds_arrays, ue_bytes seed)
{
	if (fcinfo->flinfo->fn_extra == NULL)
		fcinfo->flinfo->fn_extra = create(fcinfo->flinfo, argument, holds_arrays);

	row_window *window = fcinfo->flinfo->fn_extra;

	if (window == NULL || window->met_error)
		return NULL;
	if (seed.size != window->seed.size ||
		(seed.size > 0 && memcmp(seed.data, window->seed.data, seed.size) != 0))
		change_seed(window, seed);
	return window;
}

/* A page that fails its checksum, say, may hold a row that the statement will pass over. */
static void
run_or_give_up(row_window *window, work_function work, void *argument)
{
	if (subxact_reaches_other_servers || (IsInParallelMode() && !SUBTRANSACTIONS_IN_PARALLEL_MODE))
	{
		work(argument);
		return;
	}

	ErrorData *error = subxact_run(work, argument);

	/* A conflict with recovery is meant for the whole statement too. */
	if (error != NULL &&
		(error_is_cancel(error) || error->sqlerrcode == ERRCODE_T_R_SERIALIZATION_FAILURE ||
		 error->sqlerrcode == ERRCODE_T_R_DEADLOCK_DETECTED))
		ReThrowError(error);
	window->met_error = error != NULL;
}

static void
add_row(const struct varlena *stored, void *argument)
{
	row_window *window = argument;
	row_ahead *row = MemoryContextAllocZero(window->memory, sizeof *row);

	row->stored = copy_into(window, stored);
	dlist_push_tail(&window->rows, &row->node);
	window->n_rows++;
	account(window, size_of_row(row));
}

static void
add_rows(void *argument)
{
	row_window *window = argument;
	int earned = window->credit - window->n_rows;

	if (window->node.next == NULL)
		list_in_place_of_ended(window);
	upcoming_read(&window->source, Max(1, Min(earned, BATCH_ROWS_AHEAD)), add_row, window);
}

/* Passing over a long value wastes more arithmetic. */
static int
cost_of_passing(const row_ahead *row)
{
	return 1 + (int) (Min(datum_size(PointerGetDatum(row->stored)), MAX_VALUE_BYTES) / 4096);
}

static row_ahead *
follow(row_window *window, const struct varlena *stored)
{
	while (window->credit >= 0)
	{
		if (window->n_rows == 0 && upcoming_may_remain(&window->source))
			run_or_give_up(window, add_rows, window);

		row_ahead *row = step(window);

		if (row == NULL || window->met_error)
			return NULL;
		if (stored_alike(row->stored, stored))
			return row;
		window->guessed_wrong = true;
		window->credit -= cost_of_passing(row);
	}
	window->credit = 0;
	return NULL;
}

static void
find_scan_again(row_window *window, const struct varlena *stored)
{
	uint64 calls = ++window->calls_without_scan;

	empty(window);
	if (upcoming_resume(&window->source, stored) ||
		((calls & (calls - 1)) == 0 && upcoming_start(&window->source, &window->site, stored)))
		window->calls_without_scan = 0;
	else
		window->source = (upcoming_rows){0};
	/* A statement that lists its rows by place has chosen them already. */
	if (!window->guessed_wrong && upcoming_are_listed(&window->source))
		window->credit = Max(window->credit, BATCH_ROWS_AHEAD);
}

row_ahead *
readahead_advance(row_window *window, Datum value)
{
	const struct varlena *stored = (struct varlena *) DatumGetPointer(value);

	/* A join may bring the same row several times. */
	if (window->current != NULL && stored_alike(window->current->stored, stored))
		return NULL;

	row_ahead *row = follow(window, stored);

	if (row != NULL)
		window->credit = Min(window->credit + 1, MAX_CREDIT);
	else
		find_scan_again(window, stored);
	return row;
}

static bool
read_key(row_ahead *row, bool is_array)
{
	Datum first = PointerGetDatum(row->value);
	ue_info header;

	if (is_array)
	{
		unpacked_array array = array_unpack(first);

		if (array.count == 0)
			return false;
		first = array.values[0];
	}
	if (ue_inspect(&header, UE_KIND_CIPHERTEXT, datum_bytes(first)) != UE_OK)
		return false;
	row->key = header.key;
	return true;
}

static void
fetch(row_window *window, row_ahead *row)
{
	row->fetched = true;
	if (datum_size(PointerGetDatum(row->stored)) > MAX_VALUE_BYTES)
		return;
	adopt(window, row, toast_try_fetch(row->stored, window->memory));
	if (row->value != NULL && !read_key(row, window->holds_arrays))
		adopt(window, row, NULL);
}

typedef struct gathering
{
	row_window *window;
	const ue_key_name *key;
	List *found;
} gathering;

/* The row after this one, or NULL if the credit, the memory or the scan is at its end. */
static row_ahead *
next_ahead(row_window *window, dlist_node *after, int passed)
{
	if (passed >= window->credit)
		return NULL;
	if (!dlist_has_next(&window->rows, after) && has_room(window) &&
		upcoming_may_remain(&window->source))
		add_rows(window);
	if (!dlist_has_next(&window->rows, after))
		return NULL;

	row_ahead *row = dlist_container(row_ahead, node, after->next);

	if (!row->fetched && has_room(window))
		fetch(window, row);
	return row->fetched ? row : NULL;
}

static void
gather(void *argument)
{
	gathering *g = argument;
	dlist_node *after = &g->window->rows.head;
	size_t bytes = 0;
	row_ahead *row;

	for (int passed = 0; list_length(g->found) < BATCH_ROWS_AHEAD && bytes < BATCH_BYTES &&
						 (row = next_ahead(g->window, after, passed)) != NULL;
		 passed++)
	{
		CHECK_FOR_INTERRUPTS();
		if (row->value != NULL && !row->updated && ue_same_key(&row->key, g->key))
		{
			g->found = lappend(g->found, row);
			bytes += VARSIZE(row->value);
		}
		after = &row->node;
	}
}

List *
readahead_rows_under(row_window *window, const ue_key_name *key)
{
	gathering g = {window, key, NIL};

	if (window->credit > 0 && !window->met_error &&
		(window->n_rows > 0 || upcoming_may_remain(&window->source)))
		run_or_give_up(window, gather, &g);
	return window->met_error ? NIL : g.found;
}
