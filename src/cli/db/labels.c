#include <inttypes.h>
#include <string.h>

#include "io/json.h"
#include "io/output.h"
#include "labels.h"

/* A hostile writer could give each row a label of its own. */
#define MAX_LABELS_LISTED 4

typedef struct column_labels
{
	const char *table;
	const char *column;
	const char *label[MAX_LABELS_LISTED];
	int64_t n_values[MAX_LABELS_LISTED + 1]; /* the last is for all further labels */
} column_labels;

const char *
topmost_table(database *db, const char *oid)
{
	static const char sql[] = "WITH RECURSIVE line (member, height) AS (SELECT $1::oid, 0 "
							  "    UNION SELECT inhparent, height + 1 FROM pg_inherits, line "
							  "    WHERE inhrelid = member AND inhseqno = 1) "
							  "SELECT member::regclass FROM line ORDER BY height DESC LIMIT 1";
	const rows *r = database_try_read(db, QUERY(sql, TEXT(oid)));

	return r != NULL ? row_text(r, 0, 0) : NULL;
}

static column_labels *
find_entry(const label_counts *counts, const char *table, const char *column)
{
	for (size_t i = counts->count; i-- > 0;)
		if (strcmp(counts->columns[i].column, column) == 0 &&
			strcmp(counts->columns[i].table, table) == 0)
			return &counts->columns[i];
	return NULL;
}

bool
has_tags(const label_counts *counts, const char *table, const char *column)
{
	const column_labels *entry = find_entry(counts, table, column);

	return entry != NULL && (entry->label[0][0] != 0 || entry->label[1] != NULL);
}

void
count_label(label_counts *counts, const char *table, const char *column, const char *label)
{
	column_labels *entry = find_entry(counts, table, column);
	size_t i = 0;

	if (entry == NULL)
	{
		entry = ARRAY_ADD(counts->columns, counts->count);
		*entry = (column_labels){.table = table, .column = format_text("%s", column)};
	}
	while (i < MAX_LABELS_LISTED && entry->label[i] != NULL && strcmp(entry->label[i], label) != 0)
		i++;
	if (i < MAX_LABELS_LISTED && entry->label[i] == NULL)
		entry->label[i] = format_text("%s", label);
	entry->n_values[i]++;
}

int64_t
report_mixed_columns(const label_counts *counts, const database *db)
{
	int64_t mixed = 0;

	for (size_t n = 0; n < counts->count; n++)
	{
		const column_labels *c = &counts->columns[n];
		text list = {0};

		if (c->label[1] == NULL)
			continue;
		for (size_t i = 0; i <= MAX_LABELS_LISTED && c->n_values[i] > 0; i++)
			text_append_format(&list, "%s%" PRId64 " with %s", i > 0 ? ", " : "", c->n_values[i],
							   i == MAX_LABELS_LISTED ? "other labels"
							   : c->label[i][0] == 0  ? "no tag"
													  : format_text("label \"%s\"", c->label[i]));

		const char *line = format_text("%s: %s, column %s: its values are mixed: %s", db->name,
									   c->table, c->column, list.data);

		if (summary_is_wanted())
			complain("%s", line);
		else
			report("%s\n", line);
		mixed++;
	}
	return mixed;
}
